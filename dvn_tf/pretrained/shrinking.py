"""Makes a narrower copy of a trained post-activation ResNet, from unlabelled images.

Each layer keeps the channels that best predict the rest. Then, from the pixels up, each kernel is
fitted by least squares to what the whole network computes in those channels.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import tensorflow as tf

from dvn_tf.layers.body import Body
from dvn_tf.layers.windows import padded
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.steps import Backbone
from dvn_tf.spec.tasks import Task

Weights = Mapping[int, Sequence[np.ndarray]]
"""By position: a kernel, or a norm's scale, offset, mean and variance."""
Maps = list[tf.Tensor]
"""One step's output, batch by batch."""

MAX_WINDOWS = 16_384
RIDGE = 0.1
RELU_ROUNDS = 4
CHOOSING_SHARE = 0.25


def shrink(
    backbone: Backbone,
    whole: Weights,
    widths: Mapping[int, int],
    images: Sequence[tf.Tensor],
    progress: Progress,
) -> Weights:
    """The weights of a copy with `widths[n]` channels wherever the backbone has n."""
    steps = backbone.steps
    kept = _choose(backbone, whole, widths, images[: max(1, int(len(images) * CHOOSING_SHARE))])
    theirs, ours = _Walk(backbone, whole, images), _Walk(backbone.with_widths(widths), {}, images)
    for position in _order(backbone):
        step = steps[position]
        if step.kind == "input":
            ours.take({at: [w[..., kept[at]] for w in whole[at]] for at in (0, 1)})
        elif step.kind == "conv":
            # A branch is fitted to its block's sum, so it makes up for the shortcut's errors too.
            total = _sum_after(backbone, position + 1)
            goal = total or position + 1
            targets = [tf.gather(y, kept[goal], axis=3) for y in theirs.linear(goal)]
            beside = (
                ours.maps(steps[total].inputs[1]) if total else list(map(tf.zeros_like, targets))
            )
            xs = ours.maps(step.inputs[0])
            relu = steps[goal].activation == "relu"
            kernel, norm = _refit(backbone, position, whole[position][0], xs, targets, beside, relu)
            ours.take({position: [kernel], position + 1: list(norm)})
        elif step.kind in ("pool", "add"):
            theirs.keep_only(position)
            ours.keep_only(position)
        progress("fitting a lower level", len(ours.weights), len(whole))
    return ours.weights


class _Walk:
    """A backbone of one unit, whose maps are each computed when they are first asked for."""

    def __init__(self, backbone: Backbone, weights: Weights, images: Sequence[tf.Tensor]) -> None:
        alone = Architecture.of([Task("any", 2, (8, 8, 3))], backbone, Layout([[[1]]]))
        self.body, self.steps, self.images = Body(alone, 0, "float32"), backbone.steps, images
        self.weights: dict[int, Sequence[np.ndarray]] = {}
        self._known: dict[int, Maps] = {}
        self.take(weights)

    def take(self, weights: Weights) -> None:
        """Sets some steps' weights."""
        self.weights |= weights
        for position, arrays in weights.items():
            layer, options = self.body.steps[position]
            layer.assign(1, 1, arrays, **options)

    def maps(self, position: int) -> Maps:
        """A step's output."""
        if position not in self._known:
            self._known[position] = [self._map(position, n) for n in range(len(self.images))]
        return self._known[position]

    def linear(self, position: int) -> Maps:
        """A step's output before its activation."""
        linear = [self._linear(position, n) for n in range(len(self.images))]
        self._known[position] = [self.body.activate(position, y) for y in linear]
        return linear

    def keep_only(self, position: int) -> None:
        """Frees all but one step's output."""
        self._known = {position: self.maps(position)}

    def _map(self, position: int, batch: int) -> tf.Tensor:
        if position in self._known:
            return self._known[position][batch]
        return self.body.activate(position, self._linear(position, batch))

    def _linear(self, position: int, batch: int) -> tf.Tensor:
        xs = [self._map(at, batch) for at in self.steps[position].inputs] or [self.images[batch]]
        return self.body.step(position, xs if xs[1:] else xs[0], 1, 1)


def _order(backbone: Backbone) -> Iterator[int]:
    """The steps, with each projection before the branch beside it."""
    start = 0
    for end, step in enumerate(backbone.steps):
        if step.kind in ("pool", "add"):
            projection = [end - 2, end - 1] if step.inputs[1:] == (end - 1,) else []
            yield from dict.fromkeys([*projection, *range(start, end + 1)])
            start = end + 1


def _sum_after(backbone: Backbone, position: int) -> int | None:
    """The sum whose branch ends at this step."""
    sums = backbone.positions("add")
    return next((at for at in sums if backbone.steps[at].inputs[0] == position), None)


def _choose(
    backbone: Backbone, whole: Weights, widths: Mapping[int, int], images: Sequence[tf.Tensor]
) -> dict[int, np.ndarray]:
    """The channels that each step keeps. Steps that are summed must keep the same ones."""
    steps, walk = backbone.steps, _Walk(backbone, whole, images)
    group = list(range(len(steps)))
    for position, step in enumerate(steps):
        joined = {group[at] for at in step.inputs} if step.kind != "conv" else set()
        group = [position if each in joined else each for each in group]
    uses: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
    for position, step in enumerate(steps):
        readers = [at for at in backbone.positions("conv") if steps[at].inputs == (position,)]
        if readers or position == steps[-1].inputs[0]:
            rows = np.concatenate([np.reshape(x, (-1, step.width)) for x in walk.maps(position)])
            rows = rows - rows.mean(0, np.float64)
            effects = [_effect(backbone, whole, at) for at in readers] or [np.eye(step.width)]
            uses.setdefault(group[position], []).append((rows.T @ rows, np.sum(effects, axis=0)))
        if step.kind in ("pool", "add"):
            walk.keep_only(position)
    chosen = {at: _most_telling(each, widths[steps[at].width]) for at, each in uses.items()}
    return {position: chosen[each] for position, each in enumerate(group)}


def _effect(backbone: Backbone, whole: Weights, position: int) -> np.ndarray:
    """[inputs, inputs]: how much an error in a convolution's inputs changes its norm's output."""
    scale, _, _, variance = whole[position + 1]
    kernel = whole[position][0] * scale / np.sqrt(variance + backbone.norm_epsilon)
    flat = np.moveaxis(kernel, 2, 0).reshape(kernel.shape[2], -1)
    return flat @ flat.T


def _most_telling(uses: list[tuple[np.ndarray, np.ndarray]], count: int) -> np.ndarray:
    """Takes, one by one, the channel that explains the most of what is still unexplained.

    Each use is a map's covariance and its effect. All uses count alike.
    """
    left = np.stack([cov / (np.trace(cov) or 1) for cov, _ in uses])
    left += 1e-9 * np.eye(left.shape[1])  # Some channels are constant, or copies of others.
    weighted = np.stack([effect for _, effect in uses]) @ left
    weighted /= np.maximum(np.einsum("uii->u", weighted), 1e-30)[:, None, None]
    chosen: list[int] = []
    for _ in range(count):
        variances = np.einsum("uii->ui", left).clip(1e-9)
        gains = (np.einsum("uij,uij->uj", left, weighted) / variances).sum(0)
        gains[chosen] = -np.inf
        chosen.append(best := int(gains.argmax()))
        slopes = left[:, best, None] / variances[:, best, None, None]
        weighted -= weighted[:, :, best, None] * slopes
        left -= left[:, :, best, None] * slopes
    return np.sort(chosen)


def _refit(
    backbone: Backbone,
    position: int,
    original: np.ndarray,
    xs: Maps,
    targets: Maps,
    beside: Maps,
    relu: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """A kernel and its norm that, added to `beside`, take `xs` closest to `targets`."""
    step, rng = backbone.steps[position], np.random.default_rng(position)
    samples = []
    for x, *outputs in zip(xs, targets, beside, strict=True):
        x, mode = padded(x, step.kernel, step.stride, backbone.centred)
        sizes, strides = ([1, n, n, 1] for n in (step.kernel, step.stride))
        maps = [tf.image.extract_patches(x, sizes, strides, [1] * 4, mode), *outputs]
        count = int(np.prod(outputs[0].shape[:3]))
        rows = rng.permutation(count)[: -(-MAX_WINDOWS // len(xs))]
        samples.append([tf.gather(tf.reshape(each, (count, -1)), rows) for each in maps])
    windows, target, base = (tf.concat(each, 0) for each in zip(*samples, strict=True))
    centre = tf.reduce_mean(windows, 0)
    windows -= centre
    gram = tf.cast(tf.matmul(windows, windows, transpose_a=True), tf.float64)
    ridge = RIDGE * tf.linalg.trace(gram) / len(gram) + 1e-6
    factor = tf.linalg.cholesky(gram + ridge * tf.eye(len(gram), dtype=tf.float64))
    aim = target
    for _ in range(RELU_ROUNDS if relu else 1):
        offset = tf.reduce_mean(aim - base, 0)
        products = tf.cast(tf.matmul(windows, aim - base, transpose_a=True), tf.float64)
        kernel = tf.cast(tf.linalg.cholesky_solve(factor, products), tf.float32)
        fitted = windows @ kernel
        # Where the ReLU gives 0, any value below 0 is as good as the target.
        aim = tf.where(target > 0, target, tf.minimum(fitted + offset + base, 0))
    # The norm undoes any scale, so the kernel takes the original's, and learns at its pace.
    size = np.sqrt(np.mean(original**2) * len(gram)) / (tf.norm(kernel, axis=0) + 1e-12) + 1e-12
    kernel, variance = kernel * size, tf.math.reduce_variance(fitted * size, 0)
    scale = tf.sqrt(variance + backbone.norm_epsilon) / size
    norm = np.stack([scale, offset, tf.tensordot(centre, kernel, 1), variance])
    return kernel.numpy().reshape(step.kernel, step.kernel, -1, kernel.shape[1]), norm
