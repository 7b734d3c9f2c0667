"""A source to a listing. Image files become records first; `detect` chooses by looking."""

from dvn_tf.data.readers.detect import read_source
from dvn_tf.data.readers.memory import read_memory

__all__ = ["read_memory", "read_source"]
