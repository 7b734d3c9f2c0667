"""A tiny network whose answers depend much on the photo."""

import functools

import dvn_tf as dvn
from dvn_tf.spec.preprocessing import Preprocessing

# One input serves them all, but each makes its own pixels of a drawing or a deep photo.
PREPROCESSING = {
    "pets": Preprocessing(resize="pad"),
    "標識 2": Preprocessing(resize="pad", background=0, color_profiles=False),
    "steel": Preprocessing(resize="pad", white=4095),
}


@functools.cache
def three_tasks():
    tasks = [dvn.Task(n, 3, (12, 20, 3), preprocessing=p) for n, p in PREPROCESSING.items()]
    return dvn.VirtualNetwork(tasks, "wrn-8-1", dvn.Layout([[[1], [1, 2]]] * 3), seed=0)
