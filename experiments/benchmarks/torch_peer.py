"""What people would write instead: PyTorch, with one dense kernel sliced for each level."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import nn
from torch.nn import functional

import dvn_tf as dvn
from experiments.benchmarks.shapes import Shapes


class SlicedNetwork(nn.Module):
    """The paper's layout over equal units, in which every level is one interval of channels."""

    def __init__(self, tasks: Sequence[dvn.Task], backbone: str, units: int) -> None:
        super().__init__()
        self.shapes = shapes = Shapes(tasks, backbone, units)
        side = shapes.input_kernel
        self.inputs = nn.ParameterList(
            _kernel(shapes.first_width, task.image_shape[2], side) for task in tasks
        )
        self.kernels = nn.ParameterList(_kernel(o, i, 3) for i, o, _ in shapes.convs)
        self.norms, self.heads = nn.ModuleDict(), nn.ModuleDict()
        for task, level in shapes.layout.pairs():
            widths = [width * level // units for width in shapes.norm_widths]
            self.norms[f"{task}_{level}"] = nn.ModuleList(map(nn.BatchNorm2d, widths))
            self.heads[f"{task}_{level}"] = nn.Linear(widths[-1], len(tasks[task - 1].classes))

    def forward(self, x: torch.Tensor, task: int, level: int) -> torch.Tensor:
        """Logits, from channels-last pixels of 0 to 255."""
        shapes, norms = self.shapes, iter(self.norms[f"{task}_{level}"])

        def conv(x: torch.Tensor, index: int) -> torch.Tensor:
            inputs, outputs, stride = shapes.convs[index]
            part = shapes.channels(task, level, outputs), shapes.channels(task, level, inputs)
            return functional.conv2d(x, self.kernels[index][part], None, stride, 1)

        first = self.inputs[task - 1][shapes.channels(task, level, shapes.first_width)]
        stride = shapes.tasks[task - 1].stride
        x = functional.conv2d((x - 120) / 64, first, None, stride, shapes.input_kernel // 2)
        if shapes.input_norm:
            x = next(norms)(x).relu_()
        for index in range(0, len(shapes.convs), 2):
            y = conv(next(norms)(x).relu_(), index)
            y = conv(next(norms)(y).relu_(), index + 1)
            if shapes.convs[index][2] == 2:
                # Padding in NHWC order keeps the result channels last.
                x = functional.avg_pool2d(x, 2, ceil_mode=True).permute(0, 2, 3, 1)
                x = x.unflatten(3, (level, -1))
                x = functional.pad(x, (0, x.shape[-1])).flatten(3).permute(0, 3, 1, 2)
            x = y.add_(x)
        return self.heads[f"{task}_{level}"](next(norms)(x).relu_().mean((2, 3)))


def _kernel(outputs: int, inputs: int, side: int) -> nn.Parameter:
    values = nn.init.xavier_uniform_(torch.empty(outputs, inputs, side, side))
    return nn.Parameter(values.contiguous(memory_format=torch.channels_last))


def training_step(
    net: SlicedNetwork,
    batch: Sequence[tuple[np.ndarray, np.ndarray]],
    bfloat16: bool,
    compiled: bool,
) -> Callable[[], None]:
    """One update from the sum of every (task, level)'s loss, with the fused optimizer."""
    optimizer = torch.optim.SGD(
        net.parameters(), 0.01, momentum=0.9, nesterov=True, weight_decay=1e-4, fused=True
    )
    tensors = [(torch.from_numpy(x), torch.from_numpy(y).long()) for x, y in batch]

    def loss() -> torch.Tensor:
        with torch.autocast("cpu", torch.bfloat16, enabled=bfloat16):
            images = [x.permute(0, 3, 1, 2).float() for x, _ in tensors]
            return sum(
                functional.cross_entropy(net(images[task - 1], task, level), tensors[task - 1][1])
                for task, level in net.shapes.layout.pairs()
            )

    total = torch.compile(loss) if compiled else loss

    def step() -> None:
        optimizer.zero_grad()
        total().backward()
        optimizer.step()

    return step
