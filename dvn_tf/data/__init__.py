"""A source to labelled images. Importing this does not load TensorFlow; `batches` does."""

from dvn_tf.data.demo import demo_sources
from dvn_tf.data.labelled import Data, Split
from dvn_tf.data.load import load_data

__all__ = ["Data", "Split", "demo_sources", "load_data"]
