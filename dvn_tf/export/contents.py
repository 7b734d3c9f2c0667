"""What one exported file holds. Every format takes its outputs from here."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import keras
import numpy as np

import dvn_tf
from dvn_tf.export.int8.operators import Program
from dvn_tf.export.metadata import fingerprint
from dvn_tf.export.options import Options
from dvn_tf.layers.base import Pair, with_weights
from dvn_tf.layers.pixels import LUMA
from dvn_tf.layers.windows import FLOAT32
from dvn_tf.network.extraction import extract_together
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.spec.tasks import Task
from dvn_tf.storage.exports import ExportedLevel, ExportRecord, InputRecord


class Output(NamedTuple):
    """A level's logits after an activation, by its name in Keras."""

    name: str
    pair: Pair
    activation: str


@dataclass(frozen=True)
class Contents:
    """Some levels of a network. For int8, `program` has their integer form."""

    net: VirtualNetwork
    pairs: Sequence[Pair]
    options: Options
    program: Program | None = None

    def task(self, pair: Pair) -> Task:
        """The task of one of the levels."""
        return self.net.tasks[pair[0] - 1]

    @property
    def image_shape(self) -> tuple[int, int, int]:
        """The input's shape. MediaPipe gives RGB, so a grey model converts that itself."""
        height, width, colours = self.task(self.pairs[0]).image_shape
        return height, width, 3 if self.options.format == "mediapipe" else colours

    def outputs(self, pair: Pair) -> list[Output]:
        """A level's outputs, with the answer first."""
        task, options = self.task(pair), self.options
        name = task.name if options.together else task.target.output_name
        answer, logits = (
            Output(name, pair, task.target.activation),
            Output("logits", pair, "linear"),
        )
        if options.format == "keras":
            return [logits]
        # With no activation the two are one tensor, to which LiteRT can give only one name.
        are_one = answer.activation == "linear" and options.format == "litert"
        is_alone = options.together or options.format == "mediapipe" or are_one
        return [answer] if is_alone else [answer, logits]

    def all_outputs(self) -> list[Output]:
        """The file's outputs, in their order."""
        return [output for pair in self.pairs for output in self.outputs(pair)]

    def keras_model(self, names: Sequence[str]) -> keras.Model:
        """The levels in Keras' own layers, with `all_outputs` under these names."""
        x = images = keras.Input(
            self.image_shape, self.options.batch_size, name="images", **FLOAT32
        )
        if self.image_shape != self.task(self.pairs[0]).image_shape:
            grey = keras.layers.Conv2D(1, 1, use_bias=False, **FLOAT32)
            x = with_weights(grey, x, [np.reshape(LUMA, (1, 1, 3, 1))])
        logits = extract_together(self.net.body, self.pairs, x)
        outputs = {
            name: keras.layers.Activation(output.activation, **FLOAT32)(logits[output.pair])
            for name, output in zip(names, self.all_outputs(), strict=True)
        }
        return keras.Model(images, outputs, **FLOAT32)

    def record(self) -> ExportRecord:
        """What the file says of itself."""
        is_micro = self.options.format == "micro"
        return ExportRecord(
            written_by=f"dvn-tf {dvn_tf.__version__}",
            format=self.options.format,
            precision=self.options.precision,
            input=InputRecord(
                type="int8" if is_micro else "float32",
                pixel_range=(-128, 127) if is_micro else (0, 255),
                channel_order="RGB" if self.image_shape[2] == 3 else "grey",
            ),
            levels=tuple(map(self._level_record, self.pairs)),
        )

    def _level_record(self, pair: Pair) -> ExportedLevel:
        task = self.task(pair)
        return ExportedLevel(
            task=task.name,
            level=pair[1],
            fingerprint=fingerprint(self.net, *pair),
            target=task.target.kind,
            labels=task.classes,
            output=self.outputs(pair)[0].name,
            image_shape=task.image_shape,
            preprocessing=task.preprocessing,
        )
