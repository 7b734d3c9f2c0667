"""The backbones' layer sizes, written apart from the library's for the peers to build on."""

from collections.abc import Sequence

import dvn_tf as dvn


class Shapes:
    """A `wrn-N-S` or `resnet-N` over equal units. `convs` has (inputs, outputs, stride)."""

    def __init__(self, tasks: Sequence[dvn.Task], backbone: str, units: int) -> None:
        family, depth, *factor = backbone.split("-")
        wide = family == "wrn"
        self.tasks, self.units = tasks, units
        self.layout = dvn.Layout.paper(len(tasks), units)
        self.first_width = round((16 if wide else 64) * float(factor[0] if factor else 1))
        self.input_kernel, self.input_norm = (3, False) if wide else (7, True)
        self.convs: list[tuple[int, int, int]] = []
        stages, width = 3 if wide else 4, self.first_width
        for stage in range(stages):
            for block in range((int(depth) - 2) // (2 * stages)):
                growth = 2 if stage and not block else 1
                self.convs += [(width, width * growth, growth), (width * growth, width * growth, 1)]
                width *= growth
        before_convs = [inputs for inputs, _, _ in self.convs]
        self.norm_widths = [self.first_width] * self.input_norm + before_convs + [width]

    def channels(self, task: int, level: int, width: int) -> slice:
        """A level's interval of a layer's channels."""
        used = self.layout.units(task, level)
        return slice((min(used) - 1) * width // self.units, max(used) * width // self.units)
