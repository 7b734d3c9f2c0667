"""What a trained network leaves in its run folder."""

import json
import shutil
from collections.abc import Sequence
from pathlib import Path

from dvn_tf.evaluation.predictions import Predictions
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.storage import files, runs
from dvn_tf.storage.digests import Digests
from dvn_tf.storage.records import RunRecord
from dvn_tf.training.gallery import gallery


def write_results(
    run_dir: Path,
    net: VirtualNetwork,
    digests: Digests,
    scored: Sequence[Predictions],
    record: RunRecord,
) -> None:
    """Writes the model and what the report reads. The record, which marks them whole, goes last."""
    # The stored model is float32, like its scores, and leaves the optimizer to checkpoints.
    plain = net
    if net.compiled or net.compute_dtype != "float32":
        plain = VirtualNetwork.from_config(net.get_config() | {"dtype": "float32"})
        plain.set_weights(net.get_weights())
    with files.replacing(run_dir / runs.MODEL) as partial:
        plain.save(partial)
        digests.write(partial)
    scored = [predictions for predictions in scored if len(predictions.images)]
    confusion = [
        predictions.scores() | {"confusion": predictions.confusion()} for predictions in scored
    ]
    files.write_text(run_dir / runs.CONFUSION, json.dumps(confusion))
    top_levels = {predictions.task.name: predictions for predictions in scored}
    files.write_text(run_dir / runs.MISTAKES, json.dumps(gallery(list(top_levels.values()))))
    (run_dir / runs.REPORT).unlink(missing_ok=True)
    runs.write_record(run_dir, record)
    shutil.rmtree(run_dir / runs.CHECKPOINTS, ignore_errors=True)
