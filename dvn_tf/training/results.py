"""What a trained network leaves in its run folder."""

import json
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dvn_tf.evaluation.predictions import Predictions
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.report.advice import advise
from dvn_tf.report.reading import RunFiles
from dvn_tf.storage import files, runs
from dvn_tf.storage.digests import Digests
from dvn_tf.storage.records import Result, Row, RunRecord
from dvn_tf.training import gallery


@dataclass(frozen=True)
class Findings:
    """What an earlier run found of some tasks: its results, and the rows of its report's files."""

    results: Sequence[Result] = ()
    confusion: Sequence[Row] = ()
    mistakes: Sequence[Row] = ()
    samples: Sequence[Row] = ()

    @property
    def tasks(self) -> set[str]:
        """Those tasks' names."""
        return {result.task for result in self.results}


def write_results(
    run_dir: Path,
    net: VirtualNetwork,
    digests: Digests,
    scored: Sequence[Predictions],
    carried: Findings,
    record: RunRecord,
) -> None:
    """Writes the model and what the report reads. The record goes last, and marks them whole."""
    _write_model(run_dir / runs.MODEL, net, digests)
    scored = [predictions for predictions in scored if len(predictions.images)]
    confusion = [*carried.confusion, *(p.scores() | {"confusion": p.confusion()} for p in scored)]
    # The report shows the mistakes of the level that it advises.
    run = RunFiles.of(record, confusion)
    advised = [p for p in scored if (a := advise(run, p.task.name)) and a.level == p.level]
    mistakes = [row for each in advised for row in gallery.mistakes(each, len(net.tasks))]
    samples = [row for each in advised for row in gallery.samples(each, len(net.tasks))]
    files.write_text(run_dir / runs.CONFUSION, json.dumps(confusion))
    files.write_text(run_dir / runs.MISTAKES, json.dumps([*carried.mistakes, *mistakes]))
    files.write_text(run_dir / runs.SAMPLES, json.dumps([*carried.samples, *samples]))
    (run_dir / runs.REPORT).unlink(missing_ok=True)
    runs.write_record(run_dir, record)
    shutil.rmtree(run_dir / runs.CHECKPOINTS, ignore_errors=True)


def _write_model(path: Path, net: VirtualNetwork, digests: Digests) -> None:
    """The stored model is float32, like its scores, and leaves the optimizer to checkpoints."""
    plain = net
    if net.compiled or net.compute_dtype != "float32":
        plain = VirtualNetwork.from_config(net.get_config() | {"dtype": "float32"})
        plain.set_weights(net.get_weights())
    with files.replacing(path) as partial:
        plain.save(partial)
        digests.write(partial)
