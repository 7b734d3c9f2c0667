"""The versions of the files that users keep. `tests/stored/` holds a tiny one of each."""

from typing import Any

from dvn_tf.errors import DvnError
from dvn_tf.spec.tasks import is_whole

MODEL_FORMAT = 3
RUN_FORMAT = 4
CHECKPOINT_FORMAT = 3
BUNDLE_FORMAT = 3
EXPORT_FORMAT = 1
DIGESTS_FORMAT = 2
EXEMPLARS_FORMAT = 1


class NewerFormatError(DvnError):
    """A file that is sound, but from a later release."""


def check_version(what: object, found: Any, newest: int) -> None:
    """Refuses a file from a later release, or with no version."""
    if not is_whole(found):
        raise DvnError(
            f"{what} has no format version, so dvn-tf did not write it, or it is damaged"
        )
    if found > newest:
        raise NewerFormatError(
            f"{what} has format version {found}, which is newer than this dvn-tf reads "
            f"(up to {newest}); upgrade dvn-tf"
        )
