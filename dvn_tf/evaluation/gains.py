"""Whether one set of heads is better than another, on the photos that validated both."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dvn_tf.evaluation.cross_validation import Head

# In standard errors. A task has several levels, so one level alone needs stronger evidence.
CLEAR, CLEAR_AT_ONE_LEVEL = 1.0, 2.0


@dataclass(frozen=True)
class Comparison:
    """One task's heads for each level, `before` and `after`. Rows of a group are one photo."""

    before: Sequence[Head]
    after: Sequence[Head]
    groups: np.ndarray

    def fall(self, of: str) -> np.ndarray:
        """[level, photo]: by how much the "losses" or the "errors" have fallen."""
        photo = np.unique(self.groups, return_inverse=True)[1]
        pairs = zip(self.before, self.after, strict=True)
        return np.stack([np.bincount(photo, getattr(a, of) - getattr(b, of)) for a, b in pairs])

    @property
    def loses(self) -> bool:
        """Whether the task's errors have clearly risen, over all its levels or at one."""
        rise = -self.fall("errors")
        at_one_level = any(is_clear(level, CLEAR_AT_ONE_LEVEL) for level in rise)
        return at_one_level or is_clear(rise.sum(axis=0))


def gains(tasks: Sequence[Comparison], standard_errors: float) -> bool:
    """Whether the loss, summed over all tasks and levels, has fallen by more than that.

    On a few hundred photos, the loss is far less a matter of luck than the errors.
    """
    falls = np.concatenate([task.fall("losses").sum(axis=0) for task in tasks])
    return is_clear(falls, standard_errors)


def is_clear(changes: np.ndarray, standard_errors: float = CLEAR) -> bool:
    """Whether the photos' changes sum to more than so many standard errors of pure noise."""
    return bool(changes.sum() > (standard_errors + 1e-6) * np.linalg.norm(changes))
