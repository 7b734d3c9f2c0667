"""`UnitLayer`: what every kind of layer has in common."""

import collections
import inspect
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import keras
import numpy as np
import tensorflow as tf

from dvn_tf.environment import check_keras
from dvn_tf.errors import DvnError
from dvn_tf.layers.contexts import Affine, BuildContext, CallContext, Graph
from dvn_tf.layers.slices import SlicedWeight, WeightView
from dvn_tf.spec.layout import Layout, Units
from dvn_tf.spec.phases import Part
from dvn_tf.spec.tasks import is_whole

KINDS: dict[str, type["UnitLayer"]] = {}
Pair = tuple[int, int]


class UnitLayer(keras.layers.Layer):
    """A layer that is called with a task and a level. A new kind is one subclass, in one file:

    - `class Mine(UnitLayer, kind="mine")` lets a backbone's steps name it.
    - `__init__` makes the weights with `hold`, and keeps each argument under its own name.
    - `from_site` builds it for a step.
    - `call(x, task, level, shared=None)` computes, with the weights that `read` gives.
    - `stock` is the same in Keras' own layers, for `extract` and the exports made from that.
    - `onnx` is the same in ONNX operators, for ONNX files and bundles.

    examples/own_backbone.py has one.
    """

    FOLDS_BATCH_NORM: ClassVar[bool] = False
    """Whether `stock` takes `then`, a gain and shift to fold into the weights."""
    IS_GLOBAL_POOLING: ClassVar[bool] = False
    """Whether it sums up each channel alone, with no weights, so that maps can be joined first."""

    def __init_subclass__(cls, kind: str | None = None) -> None:
        super().__init_subclass__()
        if kind:
            KINDS[kind] = cls

    def __init__(self, layout: Layout, **kwargs: Any) -> None:
        check_keras()
        if not isinstance(layout, Layout):
            raise DvnError(f"layout must be a Layout, such as Layout.paper(2); got {layout!r}")
        super().__init__(**kwargs)
        self.layout = layout
        self.slices: list[SlicedWeight] = []
        # The weights that a (task, level) has to itself. TensorFlow cannot save a plain dictionary
        # with such keys.
        self.levels: collections.UserDict[Pair, list[SlicedWeight]] = collections.UserDict()
        self.stored_by_network = False
        self.built = True

    @classmethod
    def from_site(cls, site: BuildContext, **kwargs: Any) -> Self:
        """The layer of one step. `kwargs` go to Keras."""
        return cls(site.layout, **kwargs)

    @classmethod
    def for_sites(
        cls, sites: Sequence[BuildContext], **kwargs: Any
    ) -> list[tuple[Self, dict[str, int]]]:
        """For each of a backbone's steps of this kind, a layer and the keywords of its calls."""
        return [(cls.from_site(s, name=f"{s.step.kind}{s.position}", **kwargs), {}) for s in sites]

    def __call__(self, x: Any, task: int | str, level: int | None = None, **kwargs: Any) -> Any:
        # Keras refuses positional arguments that are not tensors, and turns NumPy's into tensors.
        task, level = self.layout.locate(task, level)
        return super().__call__(x, task=task, level=level, **kwargs)

    def stock(self, x: Any, task: int, level: int) -> keras.KerasTensor:
        """Applies stock float32 layers that hold one level's weights."""
        raise DvnError(f"{type(self).__name__} cannot be exported: it has no method `stock`")

    def onnx(self, graph: Graph, x: Any, task: int, level: int) -> str:
        """Adds one level's operators to a graph."""
        raise DvnError(f"{type(self).__name__} cannot be written as ONNX: it has no method `onnx`")

    def affine(self, task: int, level: int) -> Affine | None:
        """The gain and shift that the layer comes to once it is trained, if that is all."""
        return None

    def hold(
        self,
        sliced: SlicedWeight,
        key: Units,
        part: Part,
        name: str,
        values: np.ndarray,
        **options: Any,
    ) -> keras.Variable:
        """Adds a block, in float32. Its name follows the layer's, and is part of the formats."""
        sliced.parts[key] = part
        sliced.blocks[key] = self.add_weight(
            name=f"{self.name}{name}",
            shape=values.shape,
            initializer=lambda shape, dtype: values.astype(np.float32),
            dtype="float32",
            autocast=False,
            **options,
        )
        if sliced not in self.slices:
            self.slices.append(sliced)
        return sliced.blocks[key]

    def views(self, task: int, level: int) -> list[WeightView]:
        """The weights that a level uses."""
        if self.levels:
            return [WeightView(sliced, ()) for sliced in self.levels[task, level]]
        units = tuple(sorted(self.layout.units(task, level)))
        return [WeightView(sliced, units) for sliced in self.slices if units]

    def read(self, task: int, level: int, shared: CallContext | None = None) -> Sequence[tf.Tensor]:
        """Those weights, as dense float32 tensors."""
        if shared and self.name in shared.weights:
            return shared.weights[self.name]
        return [view.tensor() for view in self.views(task, level)]

    def assign(self, task: int, level: int, arrays: Sequence[np.ndarray]) -> None:
        """Sets those weights."""
        for view, values in zip(self.views(task, level), arrays, strict=True):
            view.assign(values)

    def inherit(self, old: Self, source: Pair, target: Pair) -> None:
        """Starts what `target` has to itself from what `source` has in an older layer."""

    def parts(self) -> Iterator[tuple[Part, keras.Variable]]:
        """Each block, with the part of the network that it belongs to."""
        return ((s.parts[key], block) for s in self.slices for key, block in s.blocks.items())

    def check_sizes(self, **sizes: int) -> None:
        """Refuses arguments that are not counts."""
        for name, size in sizes.items():
            if not is_whole(size):
                raise DvnError(f"{name} must be a whole number, at least 1; got {size!r}")

    def check_channels(self, x: tf.Tensor, task: int, level: int, wanted: int) -> None:
        """Refuses another level's maps, which TensorFlow might take for a grouped convolution."""
        if x.shape[-1] != wanted:
            raise DvnError(
                f"{self.name} takes {wanted} channels at level {level} of task {task}; "
                f"got the shape {x.shape}"
            )

    def get_config(self) -> dict[str, Any]:
        names = inspect.signature(type(self).__init__).parameters.keys()
        own = {name: getattr(self, name) for name in names - {"self", "seed", "kwargs"}}
        layout = self.layout.to_json() | {"names": self.layout.names}
        common = {"name": self.name, "trainable": self.trainable, "dtype": self.dtype_policy.name}
        return common | own | {"layout": layout}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**config | {"layout": Layout(**config["layout"])})

    def save_own_variables(self, store: Any) -> None:
        if not self.stored_by_network:
            super().save_own_variables(store)

    def load_own_variables(self, store: Any) -> None:
        if not self.stored_by_network:
            super().load_own_variables(store)


def with_weights(layer: keras.Layer, x: Any, weights: Sequence[Any]) -> keras.KerasTensor:
    """Applies a stock layer, and gives it its weights."""
    y = layer(x)
    layer.set_weights([np.asarray(weight) for weight in weights])
    return y


serializable = keras.saving.register_keras_serializable(package="dvn_tf")
