"""The rules on classes and unreadable files, and what the user is told of them."""

import logging

import numpy as np

from dvn_tf.data.listing import class_name
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import some

_log = logging.getLogger(__name__)
_IMBALANCE = 10


def match_classes(
    own: tuple[str, ...], present: np.ndarray, classes: tuple[str, ...], where: str
) -> np.ndarray:
    """For each of a source's `own` names, the position of the same name in `classes`."""
    position = {class_name(name): label for label, name in enumerate(classes)}
    if len(position) != len(classes):
        raise DvnError(f"class names must differ; got {some(classes, 20)}")
    mapping = np.array([position.get(name, -1) for name in own], np.int32)
    unknown = [own[at] for at in present if mapping[at] < 0]
    if unknown:
        raise DvnError(
            f"classes are matched by name, and the model knows {some(classes, 20)}; {where} has "
            f"the unknown {some(unknown)}. Rename them, or choose the others with ,classes="
        )
    return mapping


def check_counts(
    classes: tuple[str, ...],
    train: np.ndarray,
    held_out: np.ndarray,
    where: str,
    *,
    may_be_empty: bool,
) -> None:
    """Refuses labels that cannot be trained on."""
    trained, scored = (np.bincount(part, minlength=len(classes)) for part in (train, held_out))
    if not may_be_empty and (unknown := names_where(classes, (trained == 0) & (scored > 0))):
        raise DvnError(
            f"every class needs training images; {where} has {some(unknown)} in its held-out part "
            f"only, and trains on {some(names_where(classes, trained > 0))}. Names must match "
            "exactly: rename it, add images, or choose the others with ,classes="
        )
    if not may_be_empty and (empty := names_where(classes, trained == 0)):
        raise DvnError(
            f"every class needs images; in {where}, {some(empty)} is empty. "
            "Add images, remove it, or choose the others with ,classes="
        )
    if len(present := names_where(classes, trained > 0)) < 2:
        raise DvnError(
            f"a task needs at least 2 classes; {where} has only one class, {some(present)}. "
            "Add another; in a folder, each subfolder is a class, unless the files' names give "
            "the classes, with ,labels_from=file_name"
        )


def check_added(classes: tuple[str, ...], old: int, train: np.ndarray, where: str) -> None:
    """Refuses a source in which a class after the `old` ones has no training image."""
    is_empty = np.bincount(train, minlength=len(classes)) == 0
    if empty := names_where(classes[old:], is_empty[old:]):
        raise DvnError(f"a new class needs training images; in {where}, {some(empty)} has none")


def warn_of_counts(
    classes: tuple[str, ...], train: np.ndarray, held_out: np.ndarray, where: str
) -> None:
    """Tells of what will train, but perhaps not as the user expects."""
    trained, scored = (np.bincount(part, minlength=len(classes)) for part in (train, held_out))
    if empty := names_where(classes, trained == 0):
        _log.warning("%s has no training images of %s.", where, some(empty))
    if unscored := names_where(classes, (trained > 0) & (scored == 0)):
        _log.warning("%s has no held-out images of %s, so they go unscored.", where, some(unscored))
    most, least = trained.argmax(), np.where(trained > 0, trained, len(train)).argmin()
    if trained[most] >= _IMBALANCE * trained[least]:
        _log.warning(
            '%s has a strong imbalance: "%s" has %d training images and "%s" has %d. '
            "Overall accuracy will say little about the rare classes.",
            *(where, classes[most], trained[most], classes[least], trained[least]),
        )
    spellings: dict[str, list[str]] = {}
    for name in classes:
        spellings.setdefault(name.casefold(), []).append(name)
    if alike := [name for names in spellings.values() if len(names) > 1 for name in names]:
        _log.warning("%s has classes that differ only in letter case: %s.", where, some(alike))


def names_where(classes: tuple[str, ...], mask: np.ndarray) -> list[str]:
    """The classes for which the mask is true."""
    return [classes[label] for label in np.flatnonzero(mask)]
