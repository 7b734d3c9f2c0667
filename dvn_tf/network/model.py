"""`VirtualNetwork`: every task and level, in one Keras model."""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn, Self, TypeAlias

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from dvn_tf.errors import DvnError
from dvn_tf.layers.base import serializable
from dvn_tf.layers.body import Body
from dvn_tf.layers.contexts import CallContext
from dvn_tf.network import extraction
from dvn_tf.network.batches import checked_images
from dvn_tf.network.cpu.threads import prefer_inter_op_threads
from dvn_tf.network.trainer import Trainer
from dvn_tf.pretrained.loading import check_fits, load_pretrained
from dvn_tf.pretrained.timm import read_pretrained
from dvn_tf.spec.architecture import Architecture, Cost
from dvn_tf.spec.backbones import DEFAULT_BACKBONE
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.phases import Part
from dvn_tf.spec.steps import Backbone
from dvn_tf.spec.tasks import Task
from dvn_tf.storage import migrations
from dvn_tf.storage.formats import MODEL_FORMAT
from dvn_tf.storage.runs import PathLike

Images: TypeAlias = ArrayLike | tf.Tensor


@serializable
class VirtualNetwork(Trainer):
    """One set of weights that serves several tasks, each at several levels.

        tasks = [Task("cifar10", 10, (32, 32, 3)), Task("cifar100", 100, (32, 32, 3))]
        net = VirtualNetwork(tasks, backbone="wrn-14-2")
        net.compile(recipe="balanced")
        net.fit(dataset, epochs=30)         # elements are {task name: (images, labels)}
        logits = net(images, "cifar100", 1)

    Images are pixels from 0 to 255. Without a `seed`, `keras.utils.set_random_seed` decides the
    first weights. Other keywords, such as `dtype="mixed_bfloat16"`, go to Keras.

    The backbone is wrn-14-2, unless one is given, or `pretrained` names weights as for `train`.
    A pretrained trunk starts frozen, so that `fit` trains the heads alone.
    """

    def __init__(
        self,
        tasks: Sequence[Task],
        backbone: str | Backbone | None = None,
        layout: Layout | None = None,
        *,
        pretrained: PathLike | None = None,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        weights = None if pretrained is None else read_pretrained(pretrained).named(backbone)
        if weights and layout is not None:
            weights = weights.for_layout(layout if isinstance(layout, Layout) else Layout(layout))
        backbone = (
            weights.backbone if weights else DEFAULT_BACKBONE if backbone is None else backbone
        )
        architecture = Architecture.of(tasks, backbone, layout)
        prefer_inter_op_threads()
        super().__init__(**{"name": "virtual_network", "autocast": False} | kwargs)
        self.architecture = architecture
        self.body = Body(architecture, seed, self.dtype_policy.name)
        self.tracked_layers = list(self.body.layers)
        self.trainable = kwargs.get("trainable", True)  # Keras hands it down when it is set.
        self.built = True
        if weights:
            check_fits(architecture)
            load_pretrained(self.body, weights.weights)
            for layer, _ in self.body.steps.values() if self.layout.cut.shares_activations else ():
                layer.trainable = False

    @property
    def tasks(self) -> tuple[Task, ...]:
        """The tasks, in their order."""
        return self.architecture.tasks

    @property
    def layout(self) -> Layout:
        """Which units each (task, level) uses."""
        return self.architecture.layout

    def cost(self, task: int | str, level: int | None = None) -> Cost:
        """The parameters, multiply-adds and bytes of one (task, level)."""
        return self.architecture.cost(task, level)

    def parts(self) -> list[tuple[Part, keras.Variable]]:
        """Every weight, with the part that it belongs to."""
        return self.body.parts()

    def __call__(
        self, x: Images, task: int | str | None = None, level: int | None = None, **kwargs: Any
    ) -> tf.Tensor:
        # Keras refuses positional arguments that are not tensors, and turns NumPy's into tensors.
        task, level = self._locate(task, level)
        return super().__call__(x, task=task, level=level, **kwargs)

    def call(
        self, x: Images, task: int | str, level: int | None = None, training: bool = False
    ) -> tf.Tensor:
        """The float32 logits of a batch. No level means the task's top one."""
        task, level = self.layout.locate(task, level)
        shared = (
            CallContext(first_updated_unit=self.objective.first_updated_unit(task, level))
            if self.compiled
            else CallContext()
        )
        images = checked_images(self.tasks[task - 1], x)
        logits = self.body.logits(images, task, level, training, shared)
        self.body.update(task, level, shared.statistics)
        return logits

    def features(
        self, images: Images, task: int | str | None = None, level: int | None = None
    ) -> tf.Tensor:
        """[batch, n] in float32: what a level's head reads."""
        task, level = self._locate(task, level)
        images = checked_images(self.tasks[task - 1], images)
        return self.body.features(images, task, level, False, CallContext())

    def unknown(
        self, images: Images, task: int | str | None = None, level: int | None = None
    ) -> tf.Tensor:
        """For each image, the probability that it is unrelated to the task."""
        task, level = self._locate(task, level)
        return self.body.detector(self.features(images, task, level), task, level)[:, 0]

    def predict(
        self,
        x: Images | tf.data.Dataset,
        task: int | str | None = None,
        level: int | None = None,
        batch_size: int | None = None,
        verbose: int | str = 0,
    ) -> np.ndarray:
        """The logits of an array of images, or of a data set of batches. It prints nothing."""
        task, level = self._locate(task, level)
        if isinstance(x, tf.data.Dataset):
            batches = (self._images_of(task, element) for element in x)
        else:
            size, images = batch_size or 128, np.asarray(x)
            batches = (images[at : at + size] for at in range(0, len(images), size))
        logits = [np.asarray(self(images, task, level)) for images in batches]
        nothing = np.zeros((0, self.tasks[task - 1].target.size), np.float32)
        return np.concatenate([nothing, *logits])

    def extract(self, task: int | str, level: int | None = None) -> keras.Model:
        """One (task, level) as a stock float32 Keras model, from pixels to logits."""
        return extraction.extract(self.body, *self.layout.locate(task, level))

    def export(self, *args: object, **kwargs: object) -> NoReturn:
        """Refuses: Keras' `export` cannot know the task and the level."""
        raise DvnError(
            "a network is exported by task and level: use dvn_tf.export_model(net, folder), "
            "or net.extract(task, level).export(path)"
        )

    def get_config(self) -> dict[str, Any]:
        keras_own = {"name": self.name, "dtype": self.dtype_policy.name}
        frozen = {"frozen": [layer.name for layer in (self, *self.layers) if not layer.trainable]}
        return {
            "format_version": MODEL_FORMAT,
            **self.architecture.to_json(),
            **keras_own,
            **frozen,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: object = None) -> Self:
        config = migrations.model_config(config, "this model")
        stored = Architecture.from_json(config)
        name, dtype = str(config["name"]), str(config["dtype"])
        net = cls(stored.tasks, stored.backbone, stored.layout, seed=0, name=name, dtype=dtype)
        for layer in (net, *net.layers):
            layer.trainable = layer.name not in config.get("frozen", ())
        return net

    def save_own_variables(self, store: Any) -> None:
        # By name, so that stored files outlast changes in how Keras walks through layers.
        for weight in self.weights:
            store[weight.name] = weight.numpy()

    def load_own_variables(self, store: Any) -> None:
        arrays = {name: np.asarray(store[name]) for name in store.keys()}  # noqa: SIM118
        arrays = migrations.model_weights(arrays)
        for weight in self.weights:
            weight.assign(arrays[weight.name])

    def _has_its_own_call(self) -> bool:
        return "call" in vars(self) or type(self).call is not VirtualNetwork.call

    def _locate(self, task: Any, level: int | None) -> tuple[int, int]:
        return self.layout.locate(1 if task is None and len(self.tasks) == 1 else task, level)

    def _images_of(self, task: int, element: Any) -> tf.Tensor:
        """A task's images, of a data set's element: images, with labels or not, or as for `fit`."""
        if isinstance(element, Mapping):
            by_number = {self.layout.locate(name)[0]: pair for name, pair in element.items()}
            if task not in by_number:
                raise DvnError(f'the batches must have task "{self.tasks[task - 1].name}"')
            element = by_number[task]
        return keras.utils.unpack_x_y_sample_weight(element)[0]
