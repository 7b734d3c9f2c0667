"""What the rest of `data` asks of a kind of answer."""

import abc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dvn_tf.data.listing import Listing
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import some

Names = tuple[str, ...]
_MOST_NAMED = 12


class Cell(NamedTuple):
    """What one row of a table says of an image: a text, a list's items, or the marked columns."""

    texts: Names
    file: str
    where: str


@dataclass(frozen=True)
class Column:
    """One table's answers.

    Attributes:
        cells: One for each row.
        name: The column's header, if there is one column.
        flags: The headers of the columns of 0 and 1, if the answers are in such columns.
        is_listed: Whether the table has parted the names itself, so that a text is one name.
        is_whole: Whether a row says all there is of its image, so that no other can add to it.
        delimiter: What parts the table's columns. It is empty for JSON and workbooks.
    """

    cells: Sequence[Cell]
    name: str = ""
    flags: Names = ()
    is_listed: bool = False
    is_whole: bool = False
    delimiter: str = ""


class Encoded(NamedTuple):
    """`Data.classes`, each row's label as in `Split.labels`, and what to warn the user of."""

    classes: Names
    labels: np.ndarray
    warnings: Sequence[str] = ()


class Kind(abc.ABC):
    """Reads, encodes, stratifies and checks one kind of answer. `known` are a model's names."""

    name: ClassVar[str]
    """The value of `target=`."""
    reads_flags: ClassVar[bool] = False
    """Whether a table may give the answer in columns of 0 and 1."""
    may_be_empty: ClassVar[bool] = False
    """Whether a row that names nothing is an answer, rather than an image left unlabelled."""
    strata_are_classes: ClassVar[bool] = False
    """Whether each stratum must have training images. Otherwise strata only even out a split."""
    disagreement: ClassVar[str]
    """Ends the sentence "It has the same photo ..."."""

    @abc.abstractmethod
    def from_columns(self, columns: Sequence[Column], known: Names) -> Encoded:
        """Encodes the cells of a source's tables, one table after another."""

    @abc.abstractmethod
    def from_arrays(self, parts: Sequence[Any], known: Names) -> Encoded:
        """Encodes the labels that Python or an .npz file gives, one part after another."""

    @abc.abstractmethod
    def strata(self, classes: Names, labels: np.ndarray) -> np.ndarray:
        """For each label, the int32 group by which splits are stratified."""

    @abc.abstractmethod
    def match(self, listing: Listing, used: np.ndarray, classes: Names, where: str) -> np.ndarray:
        """The listing's labels, for a task with these `classes`. The `used` rows must fit them."""

    @abc.abstractmethod
    def check(
        self, classes: Names, train: np.ndarray, held_out: np.ndarray, where: str, *, fixed: bool
    ) -> None:
        """Refuses labels that cannot be trained on. `fixed` classes are a model's or a format's."""

    @abc.abstractmethod
    def in_words(self, classes: Names, label: Any) -> str:
        """One label, for a message."""

    @abc.abstractmethod
    def describe(self, classes: Names, train: np.ndarray) -> str:
        """A line on the training labels, by which their owner can catch a misreading."""

    def from_classes(self, listing: Listing, known: Names, where: str) -> Listing:
        """Takes the classes of folders or of a data set as this kind of answer."""
        cells = [Cell((name,), name, f"a class of {where}") for name in listing.classes]
        classes, labels, _ = self.from_columns([Column(cells, is_listed=True)], known)
        return replace(listing, classes=classes, labels=labels[listing.labels], target=self.name)

    def named(self, listing: Listing, names: Sequence[str]) -> Listing:
        """Applies `class_names=`."""
        raise DvnError(f"class_names= does not apply to target={self.name}. Remove it")

    def choose(
        self, listing: Listing, chosen: Callable[[], list[int]] | None
    ) -> tuple[Listing, Names, np.ndarray]:
        """Applies `classes=`, whose positions `chosen` gives: the task's names, and its rows."""
        if chosen:
            raise DvnError(f"classes= does not apply to target={self.name}. Remove it")
        return listing, listing.classes, np.ones(len(listing.labels), bool)

    def needed(self, labels: np.ndarray, held: np.ndarray) -> list[int]:
        """The rows among the `held` without which the others could not be trained on."""
        return []

    def warn(self, classes: Names, train: np.ndarray, held_out: np.ndarray, where: str) -> None:  # noqa: B027
        """Tells of what will train, but perhaps not as the user expects."""

    def check_costs(self, classes: Names, costs: Mapping[str, float], where: str) -> None:
        """Refuses a `cost=` that the task cannot use."""
        if unknown := [name for name in costs if name not in classes]:
            raise DvnError(
                f"cost= must name some of {some(classes, 20)}, which {where} has; got "
                f"{some(unknown)}. Write the name exactly, as in cost={classes[-1]}:20"
            )


def with_counts(classes: Names, counts: np.ndarray) -> str:
    """The first few names, each with its count."""
    named = [f"{name} ({int(count):,})" for name, count in zip(classes, counts, strict=True)]
    more = f" and {len(named) - _MOST_NAMED:,} more" if len(named) > _MOST_NAMED else ""
    return ", ".join(named[:_MOST_NAMED]) + more
