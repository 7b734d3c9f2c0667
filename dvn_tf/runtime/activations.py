"""The memory that a level's maps need, beside its weights."""

import collections
import math

from dvn_tf.spec.architecture import BYTES_PER_WEIGHT, Architecture


def activation_bytes(architecture: Architecture, task: str, level: int) -> int:
    """The most bytes of float32 maps that are alive at once, as one image goes through a level.

    A map lives until its last reader has run, and the image is the first map. A batch norm works in
    place if nothing else reads its input. An engine's own scratch buffers are not counted.
    """
    steps, sizes = architecture.backbone.steps, architecture.map_sizes(task)
    order = sorted(architecture.positions(task, level), key=lambda at: steps[at].block)
    image = -1
    inputs = {at: steps[at].inputs or (image,) for at in order}
    readers = collections.Counter(source for sources in inputs.values() for source in sources)
    readers.update(architecture.read_by(task, level))
    alive, peak = {image: math.prod(architecture.task(task).image_shape)}, 0
    for at in order:
        readers.subtract(inputs[at])
        freed = sum(alive.pop(source) for source in set(inputs[at]) if not readers[source])
        alive[at] = math.prod(sizes[at]) * architecture.width(task, level, at)
        in_place = steps[at].per_level > 0
        peak = max(peak, sum(alive.values()) + (0 if in_place else freed))
    return BYTES_PER_WEIGHT * peak
