"""What one exported file holds. Every format takes its outputs from here."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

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
from dvn_tf.runtime.answers import UNKNOWN, is_scaled_by_unknown, unknown_output
from dvn_tf.spec.tasks import Task
from dvn_tf.storage.exports import ExportedLevel, ExportRecord, InputRecord


class Output(NamedTuple):
    """One of a level's outputs. The answer is what `Body.outputs` gives first."""

    name: str
    pair: Pair
    holds: Literal["answer", "unknown", "logits"]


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
        task, format, together = self.task(pair), self.options.format, self.options.together
        answer = Output(task.name if together else task.target.output_name, pair, "answer")
        logits, unknown = Output("logits", pair, "logits"), []
        if name := unknown_output(task):
            unknown = [Output(UNKNOWN if format == "bundle" else name, pair, "unknown")]
        if format == "keras":
            return [logits, *unknown]
        # With no activation the two are one tensor, to which LiteRT can give only one name.
        are_one = task.target.activation == "linear" and format == "litert"
        has_no_logits = together or format == "mediapipe" or are_one
        return [answer, *unknown] if has_no_logits else [answer, *unknown, logits]

    def all_outputs(self) -> list[Output]:
        """The file's outputs, in their order. The first of each level come before any others."""
        levels = [self.outputs(pair) for pair in self.pairs]
        return [each[0] for each in levels] + [output for each in levels for output in each[1:]]

    def keras_model(self, names: Sequence[str]) -> keras.Model:
        """The levels in Keras' own layers, with `all_outputs` under these names.

        A `keras` file's lone output has no name.
        """
        x = images = keras.Input(
            self.image_shape, self.options.batch_size, name="images", **FLOAT32
        )
        if self.image_shape != self.task(self.pairs[0]).image_shape:
            grey = keras.layers.Conv2D(1, 1, use_bias=False, **FLOAT32)
            x = with_weights(grey, x, [np.reshape(LUMA, (1, 1, 3, 1))])
        levels = extract_together(self.net.body, self.pairs, x)
        outputs = [self._keras_output(each, *levels[each.pair]) for each in self.all_outputs()]
        if self.options.format == "keras" and len(outputs) == 1:
            return keras.Model(images, outputs[0], **FLOAT32)
        return keras.Model(images, dict(zip(names, outputs, strict=True)), **FLOAT32)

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

    def _keras_output(self, output: Output, logits: Any, unknown: Any) -> keras.KerasTensor:
        task = self.task(output.pair)
        if output.holds == "unknown":
            return unknown
        if output.holds == "answer":
            values = keras.layers.Activation(task.target.activation, **FLOAT32)(logits)
            return values if unknown is None else task.target.with_unknown(values, unknown)
        if self.options.format == "keras" and is_scaled_by_unknown(task):
            # The file has no other output. Softmax ignores this shift, and exp gives the answer.
            return keras.ops.log_softmax(logits) + keras.ops.log(1 - unknown)
        return logits

    def _level_record(self, pair: Pair) -> ExportedLevel:
        task, is_micro = self.task(pair), self.options.format == "micro"
        return ExportedLevel(
            task=task.name,
            level=pair[1],
            fingerprint=fingerprint(self.net, *pair),
            target=task.target.kind,
            labels=task.classes,
            label_mean=task.target.offset,
            label_deviation=task.target.scale,
            output=self.outputs(pair)[0].name,
            output_offset=self.program.offset(pair) if self.program and is_micro else 0.0,
            detects_unknown=task.detects_unknown,
            unknown_output=unknown_output(task),
            image_shape=task.image_shape,
            preprocessing=task.preprocessing,
        )
