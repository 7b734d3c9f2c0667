"""The meaning of a (task, level): a dense float64 network whose other channels are masked.

It is written from the paper. Of the library it takes only the weights, by their stored names.
"""

import re

import keras
import numpy as np
import tensorflow as tf

import dvn_tf as dvn
from dvn_tf.network.objective import Objective


def shaken(net):
    """Moves the norms and biases off their first values, so that they matter."""
    rng = np.random.default_rng(0)
    for weight in net.weights:
        if weight.name.endswith("statistics"):
            size = weight.shape[1]
            weight.assign(np.stack([rng.normal(0, 0.3, size), rng.uniform(0.5, 2, size)]))
        elif len(weight.shape) == 1:
            weight.assign_add(rng.normal(0, 0.2, weight.shape))
    return net


def batch(tasks, size=4, seed=0):
    rng = np.random.default_rng(seed)
    return {
        task.name: (
            tf.constant(rng.integers(0, 256, (size, *task.image_shape), np.uint8)),
            tf.constant(rng.integers(0, len(task.classes), size)),
        )
        for task in tasks
    }


def named(net, name):
    (weight,) = (weight for weight in net.weights if weight.name == name)
    return weight


def snapshot(net):
    return {weight.name: weight.numpy() for weight in net.weights}


def step_gradients(net, data, phase=None, old=None, decay=0.0, optimizer=None, **options):
    """The change of one step of plain SGD at rate 1, which is the gradient."""
    net.compile(optimizer or keras.optimizers.SGD(1.0), weight_decay=decay, **options)
    if phase:
        net.set_objective(Objective(net.body, phase, old and old.body, decay=decay))
    return taken_by_a_step(net, data)


def taken_by_a_step(net, data):
    """What one step of a compiled network takes from each weight. The weights are put back."""
    before = snapshot(net)
    tf.function(net.train_step, autograph=False)(data)
    taken = {w.name: before[w.name] - w.numpy() for w in net.trainable_weights}
    for weight in net.weights:
        weight.assign(before[weight.name])
    return taken


def assert_same_gradients(ours, theirs):
    assert ours.keys() == theirs.keys()
    for name, expected in theirs.items():
        allowed = 1e-4 * np.abs(expected).max() + 5e-7
        np.testing.assert_allclose(ours[name], expected, rtol=0, atol=allowed, err_msg=name)


def cross_entropy(logits, labels):
    return -tf.reduce_mean(tf.gather(tf.nn.log_softmax(logits), labels, batch_dims=1))


class Dense:
    def __init__(self, net, backbone):
        family, depth, factor = backbone.split("-")
        self.wide, self.net = family == "wrn", net
        self.first = round((16 if self.wide else 64) * float(factor))
        self.stages = 3 if self.wide else 4
        self.depth = (int(depth) - 2) // (2 * self.stages)
        self.w = {k: tf.constant(v, tf.float64) for k, v in snapshot(net).items()}
        self.layers = sorted({int(m[1]) for k in self.w if (m := re.match(r"conv(\d+)", k))})

    def owners(self, width):
        """The unit of each of a layer's channels."""
        edges = np.floor(np.cumsum(self.net.layout.widths) * width + 0.500001)
        return 1 + np.searchsorted(edges, np.arange(edges[-1]), side="right")

    def gradients(self, loss):
        sources = {w.name: self.w[w.name] for w in self.net.trainable_weights}
        with tf.GradientTape() as tape:
            tape.watch(sources)
            value = loss()
        found = tape.gradient(value, sources, unconnected_gradients="zero")
        return {name: gradient.numpy() for name, gradient in found.items()}

    def logits(self, pixels, task, level, training=False):
        """`training` says whether batch norm uses the batch, or lists the units where it does."""
        w, units, used = self.w, self.net.layout.units(task, level), 0
        everyone = range(1, len(self.net.layout.widths) + 1)
        live = training if isinstance(training, list) else list(everyone) * training
        layers = iter(self.layers)

        def mask(width):
            return np.isin(self.owners(width), units)

        def block(name, *shape):
            # A block that is not stored is noise here, which the mask must remove.
            return w.get(name, tf.ones(shape, tf.float64))

        def count(width, unit):
            return int((self.owners(width) == unit).sum())

        def conv(x, before, after, stride):
            at = next(layers)
            rows = [
                [
                    block(f"conv{at}_kernel_{i}_{o}", 3, 3, count(before, i), count(after, o))
                    for o in everyone
                ]
                for i in everyone
            ]
            kernel = tf.concat([tf.concat(row, 3) for row in rows], 2)
            return tf.nn.conv2d(x, kernel * np.outer(mask(before), mask(after)), stride, "SAME")

        def norm(x, width):
            nonlocal used
            spread = np.eye(len(mask(width)))[mask(width)]
            mine, used = slice(used, used + len(spread)), used + len(spread)
            name = f"norms{task}_{level}"
            own = [w[f"{name}_scale"], w[f"{name}_offset"], *w[f"{name}_statistics"]]
            scale, offset, *stored = (vector[None, mine] @ spread for vector in own)
            moments = zip(tf.nn.moments(x, (0, 1, 2)), stored, strict=True)
            mean, variance = (tf.where(np.isin(self.owners(width), live), *m) for m in moments)
            return tf.nn.relu((x - mean) / tf.sqrt(variance + 1e-4) * scale + offset)

        def shortcut(x, before, after):
            place = np.zeros((len(mask(before)), len(mask(after))))
            for unit in everyone:
                rows = np.flatnonzero(self.owners(before) == unit)
                place[rows, np.flatnonzero(self.owners(after) == unit)[: len(rows)]] = 1
            pool = [[0, 0], [0, x.shape[1] % 2], [0, x.shape[2] % 2], [0, 0]]
            x = tf.pad(x, pool, "SYMMETRIC")
            return sum(x[:, i::2, j::2] for i in (0, 1) for j in (0, 1)) / 4 @ place

        width = self.first
        stride = max(1, round(min(pixels.shape[1:3]) / 32))
        side = max(3 if self.wide else 7, 2 * stride - 1)
        shape = (side, side, pixels.shape[3])
        kernel = [block(f"input{task}_kernel_{u}", *shape, count(width, u)) for u in everyone]
        x = (tf.cast(pixels, tf.float64) - 120) / 64
        x = tf.nn.conv2d(x, tf.concat(kernel, 3) * mask(width), stride, "SAME")
        x = x if self.wide else norm(x, width)
        for stage in range(self.stages):
            for index in range(self.depth):
                stride = 2 if stage and not index else 1
                y = conv(norm(x, width), width, width * stride, stride)
                x = shortcut(x, width, width * 2) if stride == 2 else x
                width *= stride
                x += conv(norm(y, width), width, width, 1)
        features = tf.boolean_mask(tf.reduce_mean(norm(x, width), (1, 2)), mask(width), axis=1)
        return features @ w[f"head{task}_{level}_kernel_0"] + w[f"head{task}_{level}_bias_0"]

    def joint_loss(self, data, pairs=None):
        return sum(
            cross_entropy(self.logits(images, task, level, True), labels)
            for task, level in pairs or self.net.layout.pairs()
            for images, labels in [data[self.net.tasks[task - 1].name]]
        )


def pair(tasks, backbone, layout=None):
    net = shaken(dvn.VirtualNetwork(tasks, backbone, layout, seed=0))
    return net, Dense(net, backbone)
