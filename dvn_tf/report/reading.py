"""All that the report needs of one run folder."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from dvn_tf.spec.architecture import Architecture
from dvn_tf.storage import runs


@dataclass(frozen=True)
class RunFiles:
    """A run, finished or not. `confusion` is by (task, level): [true, picked, count] cells."""

    label: str
    record: dict[str, Any]
    architecture: Architecture
    metrics: list[dict[str, Any]]
    confusion: dict[tuple[str, int], list[list[int]]]

    @classmethod
    def read(cls, path: Path, label: str) -> Self:
        """Reads the folder."""
        record, scored = runs.read_record(path), path / runs.CONFUSION
        rows = json.loads(scored.read_bytes()) if record["finished"] and scored.exists() else []
        confusion = {(row["task"], row["level"]): row["confusion"] for row in rows}
        architecture = Architecture.from_json(record["architecture"])
        return cls(label, record, architecture, runs.read_metrics(path), confusion)

    @property
    def method(self) -> str:
        """The method's name, with `keep` where that is not the paper's."""
        settings = self.record["settings"]
        return settings["method"] + (", exact" if settings.get("keep") == "exact" else "")

    @property
    def accuracies(self) -> dict[tuple[str, int], float]:
        """The final held-out accuracy of each (task, level) that was scored."""
        return {(row["task"], row["level"]): row["accuracy"] for row in self.record["results"]}

    def sizes_and_accuracies(self, task: str) -> list[tuple[int, float]]:
        """The bytes and accuracy of each of a task's scored levels."""
        return [
            (self.architecture.cost(task, level).bytes, accuracy)
            for (name, level), accuracy in self.accuracies.items()
            if name == task
        ]

    def curve(self, task: str, level: int, key: str) -> list[tuple[int, float]]:
        """One measure of a (task, level), by epoch."""
        return [
            (line["epoch"], row[key])
            for line in self.metrics
            for row in line["levels"]
            if (row["task"], row["level"]) == (task, level) and key in row
        ]
