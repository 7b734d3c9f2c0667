"""What a scenario is: tasks, a size for each scale, runs to compare, and the paper's figures."""

import dataclasses
import inspect
import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dvn_tf as dvn

# The scales whose rows are evidence. The others only show that the code runs.
REAL_SCALES = ("paper", "medium", "small")
DVN = "DVN"
BALANCED, SEPARATE = "DVN, balanced", "independent, balanced"
EQUAL_SIZE = "independent, balanced, equal size"


class Source(NamedTuple):
    """A data set that `experiments.sources` can find, and its SOURCE options."""

    dataset: str
    options: str = ""


@dataclass(frozen=True)
class Size:
    """One scale of a scenario. A run's recipe, by default the paper's, is stretched to it."""

    backbone: str
    batch_size: int
    epochs: int = 200
    options: str = ""  # SOURCE options for every task
    task_options: Mapping[str, str] = field(default_factory=dict)  # in place of a task's own
    runs: Sequence[str] = ()  # the names of the only runs at this scale, if it leaves some out

    @property
    def settings(self) -> dict[str, Any]:
        """What a row records, so that rows of different sizes are never mixed."""
        settings = dataclasses.asdict(self)
        del settings["runs"]
        if not self.task_options:
            del settings["task_options"]
        return settings


# The paper's networks can fit their training images. So this spends its time on width and epochs,
# not on pixels: at the same cost, WRN-8-1 on 5,000 full-sized images fits only 78% of CIFAR-10's.
SMALL = Size("wrn-8-2", batch_size=64, epochs=80, options="limit=2500,image_size=16")
MEDIUM = Size("wrn-8-2", batch_size=128, epochs=20)
SMOKE = Size("wrn-8-1", batch_size=8, epochs=1)


@dataclass(frozen=True)
class Run:
    """One call of `dvn.train`, or of `dvn.extend` on the run `after`.

    `method` names it in the tables; a run that only serves as a start has none. `work` is its cost
    in whole networks for each image of a batch, from which a dry run estimates its time.
    """

    name: str
    method: str | None
    tasks: Sequence[str]
    work: float
    options: Mapping[str, Any] = field(default_factory=dict)
    after: "Run | None" = None


@dataclass(frozen=True)
class Scenario:
    """`paper` has the accuracies in %, by method and task, from the lowest level up.

    `millions` has the paper's parameter counts for the levels of DVN's first task.
    """

    name: str
    title: str
    tasks: Mapping[str, Source]
    sizes: Mapping[str, Size]
    runs: Sequence[Run]
    millions: Sequence[float]
    paper: Mapping[str, Mapping[str, Sequence[float]]] = field(default_factory=dict)

    def size(self, scale: str) -> Size:
        """`check` is the paper's networks for two steps, scored on a few training images."""
        if scale == "check":
            paper = self.sizes["paper"]
            options = f"limit={max(2 * paper.batch_size, 200)},held_out=0.002"
            return dataclasses.replace(paper, epochs=1, options=options)
        return SMOKE if scale == "smoke" else self.sizes[scale]

    def runs_at(self, scale: str) -> list[Run]:
        """The runs that one scale compares."""
        only = self.size(scale).runs
        return [run for run in self.runs if not only or run.name in only]

    def with_method(self, name: str) -> "Scenario":
        """Adds a run like DVN's, by the function MODULE:FUNCTION. Every scale has that run."""
        try:
            if ":" not in name:  # So it cannot be taken for a method of ours, either.
                raise ValueError("it has no colon")
            function = pkgutil.resolve_name(name)
            takes = set(inspect.signature(function).parameters) - {"backbone"}
        except (AttributeError, ImportError, TypeError, ValueError) as error:
            raise dvn.DvnError(
                f"--method must be MODULE:FUNCTION, such as mine:train for train in ./mine.py; "
                f"got {name!r} ({error})"
            ) from error
        like = next(run for run in self.runs if run.method == DVN)
        wanted = ["old_layout"] if like.after else ["tasks", "units"]
        if len(takes) != len(wanted):
            raise dvn.DvnError(f"in this scenario, {name} must take ({', '.join(wanted)})")
        own = Run(
            name.replace(":", "-"), name, like.tasks, like.work, {"method": function}, like.after
        )
        sizes = {
            scale: dataclasses.replace(size, runs=size.runs and [*size.runs, own.name])
            for scale, size in self.sizes.items()
        }
        return dataclasses.replace(self, runs=[*self.runs, own], sizes=sizes)

    def sources(self, scale: str) -> dict[str, Source]:
        """The tasks as one scale has them, which may be with fewer classes."""
        changed = self.size(scale).task_options
        return {n: Source(t.dataset, changed.get(n, t.options)) for n, t in self.tasks.items()}


def all_levels(units: int) -> float:
    """The work of one task that has a level for each number of units."""
    return sum((level / units) ** 2 for level in range(1, units + 1))


def joint_runs(tasks: Sequence[str], baseline_widths: int = 1) -> list[Run]:
    """DVN, its ablation with one order of units for all tasks, and the three rivals."""
    k = len(tasks)
    one_order = dvn.Layout([dvn.Layout.paper(1, k).table[0]] * k)
    independent = {"method": "independent", "units": baseline_widths}
    return [
        Run("dvn", DVN, tasks, k * all_levels(k)),
        Run("independent", "independent", tasks, k * all_levels(baseline_widths), independent),
        Run("nestednet", "NestedNet", tasks, (k + 1) / 2, {"method": "nestednet"}),
        Run("packnet", "PackNet⁺", tasks, (k + 1) / 2, {"method": "packnet"}),
        Run("one_order", "one order", tasks, k * all_levels(k), {"layout": one_order}),
    ]


def balanced_runs(tasks: Sequence[str]) -> list[Run]:
    """Beyond the paper: the default recipe, for DVN and for a separate network at each level."""
    k, recipe = len(tasks), {"recipe": "balanced"}
    separate = recipe | {"method": "independent", "units": k}
    return [
        Run("balanced", BALANCED, tasks, k * all_levels(k), recipe),
        Run("independent_balanced", SEPARATE, tasks, k * all_levels(k), separate),
    ]


def equal_size_run(tasks: Sequence[str], width: float) -> Run:
    """A separate network for each task, narrowed so that together they store what DVN does."""
    layout = dvn.Layout([[[unit]] for unit in range(1, len(tasks) + 1)], [width] * len(tasks))
    options = {"recipe": "balanced", "method": "independent", "layout": layout}
    return Run("equal_size", EQUAL_SIZE, tasks, len(tasks) * width**2, options)


def sequential_runs(old: str, new: str) -> list[Run]:
    """All end at the backbone's width: the growing methods start from half of it."""
    half = Run("half", None, [old], 0.25, {"layout": dvn.Layout([[[1]]], [0.5])})
    whole = Run("whole", None, [old], 1, {"units": 1})
    methods = (
        ("dvn", DVN, 2.6, half),
        ("nestednet", "NestedNet", 1.3, half),
        ("lwf", "LwF", 2.1, whole),
        ("feature_extraction", "Feature Extraction", 0.35, whole),
        ("da_cnn", "DA-CNN", 0.35, whole),
    )
    later = [
        Run(name, label, [new], work, {"method": name}, on) for name, label, work, on in methods
    ]
    return [half, *later[:2], whole, *later[2:]]
