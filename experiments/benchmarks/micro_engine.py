"""Runs a file on TFLite Micro, and compiles it with Arm's Vela.

Both live in an environment of their own, which `make micro` makes. DVN_MICRO_VENV names it.
"""

import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

VARIABLE = "DVN_MICRO_VENV"
_RUN = """
import sys
import numpy as np
from tflite_micro.python.tflite_micro import runtime

model, arena, outputs, images, answers = sys.argv[1:]
engine, found = runtime.Interpreter.from_file(model, arena_size=int(arena)), []
for image in np.load(images):
    engine.set_input(image[None], 0)
    engine.invoke()
    found.append([engine.get_output(number)[0] for number in range(int(outputs))])
np.savez(answers, *map(np.stack, zip(*found)))
engine.print_allocations()
"""


class Compiled(NamedTuple):
    """What Vela reports for an Ethos-U55."""

    cpu_operators: int
    npu_operators: int
    sram_bytes: int


def run_micro(
    path: str | Path, images: np.ndarray, outputs: int, arena_bytes: int
) -> tuple[list[np.ndarray], int]:
    """Each int8 output for these uint8 images, and how much of the arena was used."""
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "images.npy"), Path(folder, "answers.npz")
        np.save(given, (images.astype(np.int16) - 128).astype(np.int8))
        printed = _run("python", "-c", _RUN, path, arena_bytes, outputs, given, found)
        with np.load(found) as answers:
            return list(answers.values()), int(_figure(r"Arena allocation total (\d+)", printed))


def compile_with_vela(path: str | Path) -> Compiled:
    """Compiles for the least memory."""
    with tempfile.TemporaryDirectory() as folder:
        options = "--accelerator-config=ethos-u55-128", "--optimise=Size", f"--output-dir={folder}"
        printed = _run("vela", *options, path)
    cpu, npu = (int(_figure(rf"{unit} operators = (\d+)", printed)) for unit in ("CPU", "NPU"))
    return Compiled(cpu, npu, round(1024 * _figure(r"Total SRAM used +([\d.]+) KiB", printed)))


def _run(program: str, *arguments: object) -> str:
    command = [str(Path(os.environ[VARIABLE], "bin", program)), *map(str, arguments)]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if done.returncode:
        raise RuntimeError(f"{program} failed:\n{done.stdout}")
    return done.stdout


def _figure(pattern: str, printed: str) -> float:
    return float(re.findall(pattern, printed)[0])
