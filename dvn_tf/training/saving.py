"""What a trained network leaves in its run folder."""

import json
import shutil
from pathlib import Path

from dvn_tf.network.model import VirtualNetwork
from dvn_tf.report.advice import advise
from dvn_tf.report.reading import RunFiles
from dvn_tf.storage import files, runs
from dvn_tf.storage.digests import Digests
from dvn_tf.storage.records import RunRecord
from dvn_tf.training import gallery
from dvn_tf.training.results import Evaluation


def save_run(
    run_dir: Path,
    net: VirtualNetwork,
    digests: Digests,
    evaluation: Evaluation,
    record: RunRecord,
) -> None:
    """Writes the model and what the report reads. The record goes last, and marks them whole."""
    plain = _plain(net)
    with files.replacing(run_dir / runs.MODEL) as partial:
        plain.save(partial)
        digests.write(partial)
    for task, exemplars in evaluation.exemplars.items():
        exemplars.write(run_dir, task)
    carried = evaluation.carried
    scored = [predictions for predictions in evaluation.scored if len(predictions.images)]
    confusion = [*carried.confusion, *(p.for_report() for p in scored)]
    # The report shows the mistakes of the level that it advises.
    run = RunFiles.of(record, confusion)
    advised = [
        p.of_photos() for p in scored if (a := advise(run, p.task.name)) and a.level == p.level
    ]
    mistakes = [row for each in advised for row in gallery.mistakes(each, plain)]
    samples = [row for each in advised for row in gallery.samples(each, len(net.tasks))]
    files.write_text(run_dir / runs.CONFUSION, json.dumps(confusion))
    files.write_text(run_dir / runs.MISTAKES, json.dumps([*carried.mistakes, *mistakes]))
    files.write_text(run_dir / runs.SAMPLES, json.dumps([*carried.samples, *samples]))
    if record.teaching:
        with files.writing(run_dir / runs.MODEL_LABELLED):
            shutil.copytree(run_dir / runs.PENDING, run_dir, dirs_exist_ok=True)
    (run_dir / runs.REPORT).unlink(missing_ok=True)
    runs.write_record(run_dir, record)
    shutil.rmtree(run_dir / runs.CHECKPOINTS, ignore_errors=True)


def _plain(net: VirtualNetwork) -> VirtualNetwork:
    """The stored model is float32, like its scores, and leaves the optimizer to checkpoints."""
    plain = net
    if net.compiled or net.compute_dtype != "float32":
        plain = VirtualNetwork.from_config(net.get_config() | {"dtype": "float32"})
        plain.set_weights(net.get_weights())
    return plain
