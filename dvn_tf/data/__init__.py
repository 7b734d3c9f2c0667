"""A source to labelled images. Importing this does not load TensorFlow; `batches` does."""

from dvn_tf.data.demo import demo_sources
from dvn_tf.data.labelled import Data, Split
from dvn_tf.data.load import load_data, photo_proportions
from dvn_tf.data.survey import input_size

__all__ = ["Data", "Split", "demo_sources", "input_size", "load_data", "photo_proportions"]
