"""`VirtualNetwork`: every task and level, in one Keras model."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from dvn_tf.errors import DvnError
from dvn_tf.network import extraction, sampling
from dvn_tf.network.forward import Pass, forward
from dvn_tf.network.layers import Head, InputConv, LevelNorms, Parts, UnitConv
from dvn_tf.network.losses import score
from dvn_tf.network.objective import Batch, Objective
from dvn_tf.network.update import Update, move_statistics
from dvn_tf.spec.architecture import Architecture, Cost
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.phases import Phase
from dvn_tf.spec.tasks import Task
from dvn_tf.storage.formats import MODEL_FORMAT, check_version


@keras.saving.register_keras_serializable(package="dvn_tf")
class VirtualNetwork(keras.Model):
    """One set of weights that serves several tasks, each at several levels.

        tasks = [Task("cifar10", 10, (32, 32, 3)), Task("cifar100", 100, (32, 32, 3))]
        net = VirtualNetwork(tasks, backbone="wrn-14-2")
        net.compile(optimizer=keras.optimizers.SGD(0.1, momentum=0.9, nesterov=True))
        net.fit(dataset)                    # elements are {task name: (images, labels)}
        logits = net(images, "cifar100", 1)

    Images are pixels from 0 to 255. Without a `seed`, `keras.utils.set_random_seed` decides the
    first weights. Other keywords, such as `dtype="mixed_bfloat16"`, go to Keras.
    """

    def __init__(
        self,
        tasks: Sequence[Task],
        backbone: str = "wrn-14-2",
        layout: Layout | None = None,
        *,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        architecture = Architecture.of(tasks, backbone, layout)
        super().__init__(**{"name": "virtual_network", "autocast": False} | kwargs)
        self.architecture = architecture
        rng = np.random.default_rng(np.random.randint(2**31) if seed is None else seed)
        pairs, positions = self.layout.pairs(), architecture.backbone.positions("conv")
        self.input_layers = {t: InputConv(architecture, t, rng) for t in self._task_numbers}
        self.convs = {at: UnitConv(architecture, at, rng) for at in positions}
        self.norms = {pair: LevelNorms(architecture, *pair) for pair in pairs}
        self.heads = {pair: Head(architecture, *pair, rng) for pair in pairs}
        self.built = True

    @property
    def tasks(self) -> tuple[Task, ...]:
        """The tasks, in their order."""
        return self.architecture.tasks

    @property
    def layout(self) -> Layout:
        """Which units each (task, level) uses."""
        return self.architecture.layout

    @property
    def _task_numbers(self) -> range:
        return range(1, len(self.tasks) + 1)

    def cost(self, task: int | str, level: int | None = None) -> Cost:
        """The parameters, multiply-adds and bytes of one (task, level)."""
        return self.architecture.cost(task, level)

    def parts(self) -> Parts:
        """Every weight, with the part that it belongs to."""
        for layers in (self.input_layers, self.convs, self.norms, self.heads):
            for layer in layers.values():
                yield from layer.parts()

    def extract(self, task: int | str, level: int | None = None) -> keras.Model:
        """One (task, level) as a stock float32 Keras model, from pixels to logits."""
        return extraction.extract(self, *self.layout.locate(task, level))

    def __call__(
        self, x: Any, task: int | str | None = None, level: int | None = None, **kwargs: Any
    ) -> tf.Tensor:
        # Keras refuses positional arguments that are not tensors, and turns NumPy's into tensors.
        task, level = self._locate(task, level)
        return super().__call__(x, task=task, level=level, **kwargs)

    def call(
        self, x: tf.Tensor, task: int | str, level: int | None = None, training: bool = False
    ) -> tf.Tensor:
        """The float32 logits of a batch. No level means the task's top one."""
        task, level = self.layout.locate(task, level)
        route = Pass(task, level, self._images(task, x), 1 if training else math.inf)
        logits, statistics = forward(self, route, self.compute_dtype)
        if statistics is not None:
            move_statistics(self.norms[task, level], statistics)
        return logits

    def predict(
        self,
        x: Any,
        task: int | str | None = None,
        level: int | None = None,
        batch_size: int | None = None,
        verbose: Any = 0,
    ) -> np.ndarray:
        """The logits of an array of images, or of a data set of batches. It prints nothing."""
        task, level = self._locate(task, level)
        if isinstance(x, tf.data.Dataset):
            batches = (self._images_of(task, element) for element in x)
        else:
            size = batch_size or 128
            batches = (x[at : at + size] for at in range(0, len(x), size))
        logits = [np.asarray(self(images, task, level)) for images in batches]
        nothing = np.zeros((0, len(self.tasks[task - 1].classes)), np.float32)
        return np.concatenate([nothing, *logits])

    def compile(
        self,
        optimizer: Any = "sgd",
        *,
        weight_decay: float = 1e-4,
        sample_levels: bool = False,
        jit_compile: bool | str = False,
        **kwargs: Any,
    ) -> None:
        """Keras' `compile`. The loss is the paper's, so it takes no `loss` and no `metrics`.

        `weight_decay` is the L2 decay of the kernels. With `sample_levels`, a step trains each
        task's lowest level, its top one, and one of the others at random.
        """
        for name in ("loss", "loss_weights", "metrics", "weighted_metrics"):
            if kwargs.pop(name, None):
                raise DvnError(
                    f"compile takes no {name}: the network sums the cross-entropy of every task "
                    "and level, and reports each one's accuracy"
                )
        if not 0 <= weight_decay < math.inf:
            raise DvnError(f"weight_decay must be 0 or more; got {weight_decay!r}")
        if sample_levels:
            sampling.check_nested(self.layout)
        super().compile(optimizer=optimizer, jit_compile=jit_compile, **kwargs)
        names = [f"{self.tasks[t - 1].name}_level{level}" for t, level in self.layout.pairs()]
        self._means = [keras.metrics.Mean(n) for n in ("loss", *(f"{n}_accuracy" for n in names))]
        objective = Objective(self, Phase("joint", self._task_numbers))
        self.update = Update(objective, self.optimizer, weight_decay, sample_levels)

    @property
    def metrics(self) -> list[keras.metrics.Metric]:
        return list(self._means) if self.compiled else []

    def get_metrics_result(self) -> dict[str, Any]:
        # A task that has had no batch has no accuracy, rather than one of 0.
        return {m.name: m.result() if m.count.numpy() else math.nan for m in self.metrics}

    def train_step(self, data: Mapping[Any, Any]) -> dict[str, tf.Tensor]:
        """One update from the summed losses of every level of every task in the batch."""
        return self._record(self.update(self._batch(data)))

    def test_step(self, data: Mapping[Any, Any]) -> dict[str, tf.Tensor]:
        """Scores every level of every task in the batch."""
        batch = self._batch(data)
        rows = [
            score(self.call(batch[task][0], task, level), batch[task][1])[1]
            if task in batch
            else tf.zeros(3)
            for task, level in self.layout.pairs()
        ]
        return self._record(tf.stack(rows))

    def get_config(self) -> dict[str, Any]:
        keras_own = {"name": self.name, "dtype": self.dtype_policy.name}
        return {"format_version": MODEL_FORMAT, **self.architecture.to_json(), **keras_own}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        check_version("this model", config.get("format_version"), MODEL_FORMAT)
        stored = Architecture.from_json(config)
        name, dtype = str(config["name"]), str(config["dtype"])
        return cls(
            stored.tasks, stored.backbone.name, stored.layout, seed=0, name=name, dtype=dtype
        )

    def save_own_variables(self, store: Any) -> None:
        # By name, so that stored files outlast changes in how Keras walks through layers.
        for _, weight in self.parts():
            store[weight.name] = weight.numpy()

    def load_own_variables(self, store: Any) -> None:
        for _, weight in self.parts():
            weight.assign(np.asarray(store[weight.name]))

    def get_compile_config(self) -> dict[str, Any]:
        if not self.compiled:
            return {}
        return {
            "optimizer": keras.optimizers.serialize(self.optimizer),
            "weight_decay": self.update.decay,
            "sample_levels": self.update.sample_levels,
        }

    def compile_from_config(self, config: dict[str, Any]) -> None:
        self.compile(**config | {"optimizer": keras.optimizers.deserialize(config["optimizer"])})
        self.optimizer.build(list(self.update.objective.weights.values()))

    def _record(self, scores: tf.Tensor) -> dict[str, tf.Tensor]:
        losses, hits, images = tf.unstack(scores, axis=1)
        loss = tf.reduce_sum(tf.math.divide_no_nan(losses, images))
        values = [loss, *tf.unstack(tf.math.divide_no_nan(hits, images))]
        counts = [tf.reduce_max(images), *tf.unstack(images)]
        for mean, value, count in zip(self._means, values, counts, strict=True):
            mean.update_state(value, count)
        return {mean.name: mean.result() for mean in self._means}

    def _locate(self, task: Any, level: int | None) -> tuple[int, int]:
        return self.layout.locate(1 if task is None and len(self.tasks) == 1 else task, level)

    def _images(self, task: int, images: Any) -> tf.Tensor:
        images, wanted = tf.convert_to_tensor(images), self.tasks[task - 1]
        if not images.shape.is_compatible_with((None, *wanted.image_shape)):
            raise DvnError(
                f"images must have the shape (batch, {', '.join(map(str, wanted.image_shape))}) "
                f'for task "{wanted.name}"; got {images.shape}'
            )
        return tf.ensure_shape(images, (None, *wanted.image_shape))

    def _images_of(self, task: int, element: Any) -> Any:
        """A task's images, of a data set's element: images, with labels or not, or as for `fit`."""
        if isinstance(element, Mapping):
            by_number = {self.layout.locate(name)[0]: pair for name, pair in element.items()}
            if task not in by_number:
                raise DvnError(f'the batches must have task "{self.tasks[task - 1].name}"')
            element = by_number[task]
        return keras.utils.unpack_x_y_sample_weight(element)[0]

    def _batch(self, data: Any) -> Batch:
        if isinstance(data, tuple) and data and all(rest is None for rest in data[1:]):
            data = data[0]
        if not isinstance(data, Mapping) or not all(
            isinstance(value, tuple | list) and len(value) == 2 for value in data.values()
        ):
            raise DvnError("a batch must be {task name: (images, labels)}")
        batch = {}
        for name, (images, labels) in data.items():
            task = self.layout.locate(name)[0]
            if len(labels.shape) > 1 and labels.shape[1:] != (1,):
                raise DvnError(
                    f'labels must be class numbers, one an image, for task "{name}"; '
                    f"got the shape {labels.shape}"
                )
            batch[task] = self._images(task, images), tf.cast(tf.reshape(labels, [-1]), tf.int32)
        return batch
