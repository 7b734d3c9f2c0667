"""What `fit` and the loop report: the loss, each level's accuracy, and a user's metrics."""

from collections.abc import Mapping, Sequence

import keras
import tensorflow as tf

from dvn_tf.network import losses
from dvn_tf.network.batches import Batch
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.targets import Target

Pair = tuple[int, int]


class Totals(keras.metrics.Metric):
    """Sums, in one variable, so that a step adds to them in one operation.

    Each (task, level) has a row of loss, score and images. The last row is the objective's.
    """

    def __init__(self, rows: int) -> None:
        super().__init__(name="totals", dtype="float64")
        self.table = self.add_variable((rows, 3), "zeros", "float64")

    def update_state(self, table: tf.Tensor) -> None:
        self.table.assign_add(tf.cast(table, tf.float64))

    def result(self) -> tf.Tensor:
        return tf.convert_to_tensor(self.table.value)


class _Share(keras.metrics.Metric):
    """One cell of the totals, over its row's images."""

    def __init__(self, name: str, totals: Totals, row: int, column: int) -> None:
        super().__init__(name=name)
        self.totals, self.row, self.column = totals, row, column

    def result(self) -> tf.Tensor:
        row = self.totals.result()[self.row]
        return tf.cast(row[self.column] / row[2], tf.float32)  # NaN for a task without a batch


class Scores:
    """`extra` has, for each (task, level), a user's metrics and whether they are weighted."""

    def __init__(
        self,
        architecture: Architecture,
        extra: Mapping[Pair, Sequence[tuple[keras.metrics.Metric, bool]]],
    ) -> None:
        self.layout, self.tasks, self.extra = architecture.layout, architecture.tasks, extra
        layout, pairs = self.layout, self.layout.pairs()
        self.totals = Totals(len(pairs) + 1)
        self.metrics = [_Share("loss", self.totals, -1, 0)]
        for row, pair in enumerate(pairs):
            metric = architecture.task(pair[0]).target.step_metric
            self.metrics.append(_Share(log_name(layout, *pair, metric), self.totals, row, 1))
        self.metrics += [metric for each in extra.values() for metric, _ in each]

    def update(
        self,
        batch: Batch,
        logits: losses.Logits,
        loss: tf.Tensor,
        distilled: Sequence[str] = (),
        ran: Mapping[Pair, tf.Tensor] | None = None,
    ) -> None:
        """Adds one batch. `loss` is this replica's share."""
        tables, ran = [], ran or {}
        for task, name in enumerate(self.layout.names, 1):
            levels = self.layout.levels(task)
            if name not in logits:
                tables.append(tf.zeros((len(levels), 3)))
                continue
            labels, by_level = batch.labels[name], [logits[name][level] for level in levels]
            tables.append(_rows(self.tasks[task - 1].target, labels, by_level, name in distilled))
            for level, ours in zip(levels, by_level, strict=True):
                for metric, weighted in self.extra.get((task, level), ()):
                    weights = batch.weights.get(name) if weighted else None
                    if (share := ran.get((task, level))) is not None:
                        weights = share * (tf.ones_like(ours[:, 0]) if weights is None else weights)
                    metric.update_state(labels, ours, sample_weight=weights)
        table = tf.concat(tables, 0)
        if ran:
            table *= tf.stack([ran.get(pair, 1.0) for pair in self.layout.pairs()])[:, None]
        loss *= tf.distribute.get_strategy().num_replicas_in_sync
        last = tf.stack([loss, 0.0, 1.0]) * tf.reduce_max(table[:, 2])
        self.totals.update_state(tf.concat([table, tf.expand_dims(last, 0)], 0))

    def drain(self) -> tf.Tensor:
        """This replica's totals since the last call, in float32."""
        table = tf.cast(self.totals.result(), tf.float32)
        self.totals.reset_state()
        return table


def _rows(
    target: Target, labels: tf.Tensor, by_level: Sequence[tf.Tensor], distilled: bool
) -> tf.Tensor:
    """Each level's summed loss, summed score and images. The levels go through as one batch."""
    labels, ours = tf.concat([labels] * len(by_level), 0), tf.concat(by_level, 0)
    loss = (losses.distillation if distilled else losses.supervised)(target, labels, ours)
    if distilled:  # The labels are the old network's logits.
        labels = keras.activations.get(target.activation)(labels)
    score = losses.LOSSES[target.loss].score(labels, ours)
    columns = tf.stack([loss, score, tf.ones_like(score)], axis=1)
    return tf.reduce_sum(tf.reshape(columns, (len(by_level), -1, 3)), axis=1)


def log_name(layout: Layout, task: int, level: int, what: str = "") -> str:
    """TASK_levelL, or TASK_levelL_WHAT."""
    return f"{layout.names[task - 1]}_level{level}" + (f"_{what}" if what else "")
