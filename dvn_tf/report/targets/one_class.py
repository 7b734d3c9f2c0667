"""The report of an ordinary classifier."""

from dvn_tf.report import classes, thresholds
from dvn_tf.report.reading import Row
from dvn_tf.report.targets.base import Guess, Standing, TaskView, WorstClass
from dvn_tf.spec.accuracy import interval


class OneClassView(TaskView):
    """Where the task has costs, levels are compared with each image counted by its class's cost."""

    kind = "class"
    template = "target-class.html"

    def interval(self, value: float | None, examples: int | None) -> tuple[float, ...]:
        return interval(value, examples) if value is not None and examples else ()

    def standing(self, row: Row) -> Standing:
        cells = self.cells(row["level"])
        if not (self.costs and cells):
            return super().standing(row)
        total = sum(self._cost(true) * count for true, _, count in cells)
        right = sum(self._cost(true) * count for true, answer, count in cells if true == answer)
        # Kish's effective sample size: unequal weights tell less than as many equal ones.
        examples = total**2 / sum(self._cost(true) ** 2 * count for true, _, count in cells)
        return Standing(right / total, interval(right / total, round(examples))[0])

    def worst(self, level: int) -> WorstClass | None:
        if not (cells := self.cells(level)):
            return None
        images, hits = classes.images_by_class(cells), classes.hits_by_class(cells)
        label = min(images, key=lambda label: hits[label] / images[label])
        return WorstClass(self.task.classes[label], hits[label] / images[label], images[label])

    def guess(self, level: int) -> Guess | None:
        images = classes.images_by_class(self.cells(level))
        if not images:
            return None
        weights = [self._cost(label) * count for label, count in images.items()]
        share = max(weights) / sum(weights)
        if self.costs:
            return Guess(share, "always giving the one answer whose mistakes cost least")
        return Guess(share, f"always answering the commonest class, which gets {share:.1%}")

    def remark(self, level: int) -> str:
        of_costs = (
            " Levels are compared with each mistake weighted by its class's cost."
            if self.costs
            else ""
        )
        return super().remark(level) + of_costs

    @property
    def costs(self) -> dict[str, float]:
        """What missing each class costs, where that is not 1."""
        return self.run.record.data[self.task.name].costs

    def diagnosis(self, level: int) -> classes.Diagnosis:
        """The weakest classes, and what they are taken for."""
        return classes.diagnose(self.run, self.task, level)

    def trade_off(self, level: int) -> thresholds.TradeOff | None:
        """None unless the task has two classes, and held-out images of both."""
        cells = self.run.log_odds.get((self.task.name, level), [])
        if len(classes.images_by_class(cells)) != 2:
            return None
        return thresholds.TradeOff(self.task.classes, cells, self.costs)

    def _cost(self, label: int) -> float:
        return self.costs.get(self.task.classes[label], 1.0)
