"""Which images a run trains on, and which it is scored on."""

import logging
from collections.abc import Mapping

from dvn_tf.data import Data
from dvn_tf.data.leaks import share_split
from dvn_tf.evaluation.held_out import UnseenImages
from dvn_tf.storage.digests import Digests
from dvn_tf.storage.records import RunRecord

_log = logging.getLogger(__name__)


def split_for_run(
    data: Mapping[str, Data], earlier: Digests, resumed: RunRecord | None
) -> dict[str, Data]:
    """The data, split without leaks. A resumed run keeps the split that it began with."""
    recorded = {name: entry.fingerprint for name, entry in resumed.data.items()} if resumed else {}
    drawn = {name: each.as_drawn() for name, each in data.items()}
    if all(recorded.get(name) == each.fingerprint for name, each in drawn.items()):
        return drawn
    return share_split(data, earlier)


def to_score(
    old: Mapping[str, UnseenImages], data: Mapping[str, Data], digests: Digests
) -> dict[str, UnseenImages]:
    """The old and the new tasks' held-out images, without any that some task trains on."""
    held_out = {**old, **{name: UnseenImages(each.held_out, 0) for name, each in data.items()}}
    unseen = {name: each.without(name, digests) for name, each in held_out.items()}
    for name, each in unseen.items():
        if lost := len(held_out[name].images) - len(each.images):
            _log.warning(
                'Task "%s" is scored on %d of its %d held-out images: the model trains on the '
                "others, or on copies of them.",
                *(name, len(each.images), len(each.images) + lost),
            )
    return unseen
