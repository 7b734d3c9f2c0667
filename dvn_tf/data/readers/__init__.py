"""One reader for each kind of source; `detect` picks it by looking."""

from dvn_tf.data.readers.detect import read_source
from dvn_tf.data.readers.memory import read_memory

__all__ = ["read_memory", "read_source"]
