"""What any kind of MODEL is, and how accurate, without loading its network."""

import os
from typing import Any

from dvn_tf.errors import DvnError
from dvn_tf.runtime.bundle import Bundle, is_bundle
from dvn_tf.runtime.planner import Accuracies, Planner
from dvn_tf.spec.architecture import Architecture
from dvn_tf.storage import runs


def planner_of(model: Any, dense: bool = False) -> Planner:
    """The levels, costs and measured accuracies of a bundle, run, `.keras` file or network."""
    if is_bundle(model):
        model = Bundle(model)
        model.close()
    if not isinstance(model, Bundle):
        return Planner(*_describe(model), dense)
    held = model.manifest
    stored = held if held.sharing == "stages" else None
    return Planner(held.architecture, held.accuracies, dense, held.pairs, held.sharing, stored)


def _describe(model: Any) -> tuple[Architecture, Accuracies]:
    if not isinstance(model, str | os.PathLike):
        if not isinstance(getattr(model, "architecture", None), Architecture):
            raise DvnError(f"model must be a path or a VirtualNetwork; got {type(model).__name__}")
        return model.architecture, {}
    architecture, record = runs.read_architecture(model), runs.find_record(model)
    try:
        accuracies = record.merits() if record else {}
        architecture.check_scores(accuracies)
    except ValueError as error:
        raise DvnError(f"the results in {runs.RECORD} of {model} are damaged: {error}") from error
    return architecture, accuracies
