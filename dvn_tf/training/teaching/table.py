"""The table of model-labelled photos, which people correct and then give as a task's source."""

import csv
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from dvn_tf.data import Data, Split, cache
from dvn_tf.data.readers.table_model_labels import BY_MODEL, LABELLED_BY, TEACHER_ANSWER
from dvn_tf.spec.targets import Target
from dvn_tf.storage import files
from dvn_tf.training.teaching.review import Review

_HEADER = "path", "label", LABELLED_BY, TEACHER_ANSWER, "teacher_confidence", "split"


def write_table(
    path: Path,
    data: Data,
    unlabelled: Split,
    videos: Mapping[str, str],
    review: Review,
    target: Target,
) -> None:
    """The model-labelled rows, the least certain first, and then the source's own rows.

    Only the source's own are held out, so that no score is measured against a model's labels.
    Frames of `videos` are copied into a folder beside the table, since the cache may be emptied.
    """

    def cell(label: np.ndarray) -> str:
        text = target.as_cell(label)
        # A spreadsheet would run a formula. After a tab it is text, and our reader drops the tab.
        return (
            f"\t{text}" if text.startswith(("=", "+", "-", "@")) and not _is_number(text) else text
        )

    def confidence(value: float) -> str:
        return "" if np.isnan(value) else f"{value:.3f}"

    def rows() -> Iterator[tuple[str, ...]]:
        for at in review.to_label:
            name, answer = unlabelled.names[at], cell(review.answers.predicted[at])
            if name in videos:
                name = _keep_frame(name, videos[name], path.parent)
            yield name, answer, BY_MODEL, answer, confidence(review.answers.confidence[at]), "train"
        if not all(Path(name).is_file() for name in (*data.train.names, *data.held_out.names)):
            return  # Images in an archive or an array have no path.
        train, opinions = data.train, review.second_opinions
        for at in dict.fromkeys([*review.doubted.tolist(), *range(len(train))]):
            opinion = cell(opinions.predicted[at]), confidence(opinions.confidence[at])
            yield train.names[at], cell(train.labels[at]), "source", *opinion, "train"
        for name, label in zip(data.held_out.names, data.held_out.labels, strict=True):
            yield name, cell(label), "source", "", "", "val"

    with files.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("w", encoding="utf-8-sig", errors="surrogateescape", newline="") as file:
            csv.writer(file, quoting=csv.QUOTE_ALL).writerows([_HEADER, *rows()])


def _keep_frame(frame: str, video: str, folder: Path) -> str:
    """Copies a frame, and returns its path from the folder. Videos may share a name."""
    relative = Path("frames", cache.digest([video])[:8], Path(frame).name)
    (folder / relative).parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(frame, folder / relative)
    return relative.as_posix()


def _is_number(text: str) -> bool:
    return text.removeprefix("-").replace(".", "", 1).isdecimal()
