"""What the benchmarks of serving share: timing in turns, a plain ONNX model, and the table."""

import functools
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

Line = tuple[str, float, str, float]  # what, the figure, "<=" or ">=", the target


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def in_turns(calls: Sequence[Callable[[], Any]], rounds: int) -> list[float]:
    """Each call's median milliseconds. A turn starts with an untimed call, to warm the caches."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds):
        for call, seen in zip(calls, times, strict=True):
            seen += [1000 * seconds(call) for _ in range(4)][1:]
    return [statistics.median(seen) for seen in times]


def onnx_model(path: Path, images: np.ndarray) -> Callable[[], Any]:
    """The call that runs a file on these images, with ONNX Runtime's defaults and one thread."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)
    return functools.partial(session.run, None, {"images": images.astype(np.float32)})


def print_lines(lines: Iterable[Line]) -> int:
    """Prints each figure as it comes. Returns 1 if a target was missed."""
    missed = False
    print(f"{'what':<62}{'figure':>9}  target")
    for what, figure, sign, target in lines:
        met = figure <= target if sign == "<=" else figure >= target
        missed |= not met
        verdict = "met" if met else "MISSED"
        print(f"{what:<62}{figure:>9.3f}  {sign} {target:<6.3g}{verdict}", flush=True)
    return int(missed)
