"""The two ways to cut a backbone into units. All that differs between them stands here.

`ByWidth` is the paper's: a unit is a share of every layer's channels. `ByDepth` is for a frozen,
pretrained trunk: a unit is a run of its blocks. A `Layout` has one of the two as its `cut`.
"""

import itertools
import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

from dvn_tf.errors import DvnError
from dvn_tf.spec.steps import Backbone, LayerSpec

Units = tuple[int, ...]
Block = tuple[int, int]
"""The kernels from one unit to another: the paper's intraconnections and interconnections."""

_ONLY_EXITS = "Only a model of the method exits, as from pretrained=mobilenetv2, can do that"


@dataclass(frozen=True)
class ByWidth:
    """Unit u has `widths[u - 1]` of each layer's channels. Every task trains the shared units."""

    widths: tuple[float, ...]
    spans = ()

    shares_activations = False
    """Whether levels with the same units compute the same maps. Here batch norms are private."""

    def to_json(self) -> dict[str, Any]:
        """The keyword of `Layout` that makes this again."""
        return {"widths": self.widths}

    def keeping(self, units: Sequence[int]) -> Self:
        """Only these units, numbered afresh."""
        return type(self)(tuple(self.widths[unit - 1] for unit in units))

    def channels(self, width: int) -> dict[int, int]:
        """Each unit's channels, in a layer where the backbone has `width`.

        Rounding the edges keeps the total right, and an added unit moves no earlier one.
        """
        edges = [0] + [
            math.floor(share * width + 0.5 + 1e-9) for share in itertools.accumulate(self.widths)
        ]
        sizes = {unit: edges[unit] - edges[unit - 1] for unit in range(1, len(edges))}
        if min(sizes.values()) < 1:
            raise DvnError(
                f"every unit needs a channel, but a layer of {width} splits into "
                f"{list(sizes.values())}; use a wider backbone or fewer units"
            )
        return sizes

    def units_in(self, units: Iterable[int], block: int) -> Units:
        """Those of a level's units that have weights in one of the backbone's blocks."""
        return tuple(units)

    def kernel_groups(self, units: Units) -> list[list[Block]]:
        """A level's kernel blocks, in the groups that a device loads and shares as a whole."""
        return [list(itertools.product(units, units))]

    def input_units(self, units: Iterable[int]) -> Units:
        """Those of these units for which each task has an input layer of its own."""
        return tuple(units)

    def head_reads(self, units: Units, layer: LayerSpec) -> bool:
        """Whether the head of a level with these units reads a layer's output."""
        return layer.read

    def output_key(self, task: int, level: int, units: Units, block: int) -> tuple[Hashable, ...]:
        """On one image, levels with equal keys get equal outputs from this block's layers."""
        return task, level

    def suits(self, backbone: Backbone) -> bool:
        """Whether a backbone is described for this kind of unit."""
        return not backbone.exits

    def check_backbone(self, backbone: Backbone) -> None:
        """Refuses a backbone that cannot be cut like this."""
        if not self.suits(backbone):
            raise DvnError(
                f"the units of {backbone.name} are runs of blocks, so its method must be exits, "
                "or its layout must have spans"
            )

    def check_task_changes(self, added: int, removed: int) -> None:
        """Refuses what one `extend` cannot do."""
        if removed:
            raise DvnError(f"this model's tasks train its units, so none can leave. {_ONLY_EXITS}")
        if added > 1:
            raise DvnError(f"extend adds one task at a time; got {added}. Run it once for each")

    def check_new_levels(self, old: set[Units], new: set[Units]) -> None:
        """Refuses levels that `extend` cannot add. Here new units and blocks can be trained."""


@dataclass(frozen=True)
class ByDepth:
    """Unit u is the backbone's blocks `spans[u - 1]`, first to last. Tasks share them, frozen."""

    spans: tuple[tuple[int, int], ...]

    shares_activations = True

    @property
    def widths(self) -> tuple[float, ...]:
        """Every unit has all the channels of its blocks."""
        return (1.0,) * len(self.spans)

    def to_json(self) -> dict[str, Any]:
        return {"spans": self.spans}

    def keeping(self, units: Sequence[int]) -> Self:
        return type(self)(tuple(self.spans[unit - 1] for unit in units))

    def channels(self, width: int) -> dict[int, int]:
        return dict.fromkeys(range(1, len(self.spans) + 1), width)

    def units_in(self, units: Iterable[int], block: int) -> Units:
        return tuple(u for u in units if self.spans[u - 1][0] <= block <= self.spans[u - 1][1])

    def kernel_groups(self, units: Units) -> list[list[Block]]:
        return [[(unit, unit)] for unit in units]

    def input_units(self, units: Iterable[int]) -> Units:
        return ()

    def head_reads(self, units: Units, layer: LayerSpec) -> bool:
        blocks_after = self.spans[units[-1] - 1][1] - layer.block
        return layer.read and 0 <= blocks_after < (layer.read_within or math.inf)

    def output_key(self, task: int, level: int, units: Units, block: int) -> tuple[Hashable, ...]:
        return tuple(unit for unit in units if self.spans[unit - 1][0] <= block)

    def suits(self, backbone: Backbone) -> bool:
        return bool(backbone.exits)

    def check_backbone(self, backbone: Backbone) -> None:
        if not self.suits(backbone):
            raise DvnError(
                f"the units of {backbone.name} are shares of its channels; for exits, and for a "
                "layout with spans, use a pretrained trunk, such as pretrained=mobilenetv2"
            )
        if any(layer.per_level or layer.kind == "input" for layer in backbone.steps):
            raise DvnError(
                f"with exits, tasks and levels share every step of {backbone.name}: begin it with "
                "Steps.from_pixels(), and give it no batch norm"
            )
        blocks = max(layer.block for layer in backbone.steps)
        if any(not 0 < last <= blocks for _, last in self.spans):
            raise DvnError(
                f"a unit must end at a block from 1 to {blocks}; got the spans {self.spans}"
            )

    def check_task_changes(self, added: int, removed: int) -> None:
        """Heads on a frozen trunk are independent, so any number may come and go."""

    def check_new_levels(self, old: set[Units], new: set[Units]) -> None:
        if new != old:
            raise DvnError("with exits, a new task's levels must be among those that the model has")


Cut = ByWidth | ByDepth
