"""Follows the Raspberry Pi section of docs/devices.md on an emulated Arm CPU.

    python -m experiments.raspberry_pi --run=runs/photos --photo=photos/flowers/test/roses/050.jpg

It needs Debian 12 with `qemu-user`, and no root. It unpacks Debian's arm64 Python into a temporary
folder, runs the section's own commands and code with it, and compares the answers with this
machine's. That takes about five minutes. An emulator says nothing of a Pi's speed.
"""

import json
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from absl import app, flags

from experiments.benchmarks.timing import print_lines

_RUN = flags.DEFINE_string("run", None, "The run to export.", required=True)
_PHOTO = flags.DEFINE_string("photo", None, "A photo to classify.", required=True)

ROOT = Path(__file__).parents[1]
QEMU = "qemu-aarch64"
# libstdc++6 is part of every Debian system, and ONNX Runtime links to it.
PACKAGES = ("python3", "python3-pip-whl", "libstdc++6")
# The CPUs of a Pi 3, 4 and 5, as QEMU calls them, and their part numbers.
CPUS = {"cortex-a53": "0xd03", "cortex-a72": "0xd08", "cortex-a76": "0xd0b"}
SAVE_ANSWERS = """
import json, platform, sys, onnxruntime
json.dump(answers, open("answers.json", "w"), default=lambda array: array.tolist())
print(platform.machine(), "Python", platform.python_version(), end=", ")
print("ONNX Runtime", onnxruntime.__version__)
assert "tensorflow" not in sys.modules
"""

Command = Sequence[str | Path]


def blocks(language: str) -> list[str]:
    """The section's blocks of code in this language."""
    page = (ROOT / "docs/devices.md").read_text("utf-8")
    section = page.partition("\n## Raspberry Pi\n")[2].partition("\n## ")[0]
    return re.findall(rf"^```{language}\n(.*?)^```", section, re.DOTALL | re.MULTILINE)


def commands(block: str) -> list[list[str]]:
    return [shlex.split(line, comments=True) for line in block.splitlines()]


def run(command: Command, folder: Path) -> None:
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    subprocess.run(command, cwd=folder, env=environment, check=True)


def unpack_debian(folder: Path) -> Path:
    """Debian's arm64 Python, from this machine's apt sources. The system's own state is left be."""
    for name in ("lists/partial", "archives/partial", "root"):
        (folder / name).mkdir(parents=True)
    (folder / "status").touch()
    options = {
        "APT::Architecture": "arm64",
        "APT::Architectures": "arm64",
        "Dir::State": folder,
        "Dir::State::status": folder / "status",
        "Dir::Cache": folder,
        "Dir::Cache::archives": folder / "archives",
        "Debug::NoLocking": "true",
    }
    apt = ["apt-get", "-qq", *(f"-o{name}={value}" for name, value in options.items())]
    run([*apt, "update"], folder)
    run([*apt, "install", "--download-only", "--no-install-recommends", *PACKAGES], folder)
    for package in folder.glob("archives/*.deb"):
        run(["dpkg-deb", "--extract", package, folder / "root"], folder)
    return folder / "root"


def emulator_of(cpu: str, root: Path) -> Command:
    """The command that runs an Arm program on this CPU.

    QEMU 7 shows the program the x86 machine's /proc/cpuinfo, on which ONNX Runtime crashes as it is
    imported. A file in `root` takes its place.
    """
    facts = f"CPU implementer\t: 0x41\nCPU architecture: 8\nCPU part\t: {CPUS[cpu]}\n"
    facts += "CPU variant\t: 0x0\nCPU revision\t: 1\nFeatures\t: fp asimd\n"
    cores = (f"processor\t: {core}\n{facts}\n" for core in range(os.cpu_count() or 1))
    (root / "proc").mkdir(exist_ok=True)
    (root / "proc/cpuinfo").write_text("".join(cores))
    return [QEMU, "-L", root, "-cpu", cpu]


def prepare_on_this_machine(block: str, pi: Path) -> None:
    """Writes the bundle and the wheel."""
    changes = {"runs/photos": _RUN.value, "--out=bundle": f"--out={pi / 'bundle'}"}
    for program, *arguments in commands(block):
        if program == "dvn":
            words = [changes.get(word, word) for word in arguments]
            subprocess.run([sys.executable, "-m", "dvn_tf", *words], check=True)
        else:
            run([sys.executable, "-m", program, *arguments, "--quiet", f"--wheel-dir={pi}"], ROOT)


def install_on_arm(block: str, emulator: Command, root: Path, pi: Path) -> None:
    """An emulated program cannot start another, so pip runs from Debian's wheel of it."""
    [pip] = root.glob("usr/share/python-wheels/pip-*.whl")
    for words in commands(block):
        print("$", *words, flush=True)
        if words[:3] == ["python3", "-m", "venv"]:
            run([*emulator, root / "usr/bin/python3", *words[1:], "--without-pip"], pi)
        elif words[0] == "pip":
            arguments = [next(pi.glob(word)) if "*" in word else word for word in words[1:]]
            quick = ["--quiet", "--no-compile", "--disable-pip-version-check"]
            run([*emulator, pi / "venv/bin/python", pip / "pip", *arguments, *quick], pi)
        elif words[0] not in ("sudo", "source"):  # Unpacking and full paths stand in for these.
            raise app.UsageError(f"docs/devices.md has a command that is new here: {words}")


def answers_of(python: Command, code: str, pi: Path) -> np.ndarray:
    """Every task's probabilities, end to end."""
    run([*python, "-c", code + SAVE_ANSWERS], pi)
    return np.concatenate(list(json.loads((pi / "answers.json").read_text()).values()), axis=1)


def main(argv: Sequence[str]) -> int:
    if argv[1:]:
        raise app.UsageError(f"this takes flags only; got {argv[1]!r}")
    if platform.freedesktop_os_release().get("VERSION_CODENAME") != "bookworm":
        raise app.UsageError("this takes its packages from apt's sources, so it needs Debian 12")
    if not shutil.which(QEMU):
        raise app.UsageError(f"{QEMU} is not on the PATH; run: apt-get install qemu-user")
    [export], [install], [code] = blocks("bash"), blocks("sh"), blocks("python")
    with tempfile.TemporaryDirectory() as name:
        root, pi = unpack_debian(Path(name, "debian")), Path(name, "pi")
        pi.mkdir()
        shutil.copy(_PHOTO.value, pi / "photo.jpg")
        prepare_on_this_machine(export, pi)
        install_on_arm(install, emulator_of("cortex-a53", root), root, pi)
        # The native run finds the same wheel, where the emulated pip has put it.
        (pi / "dvn_tf").symlink_to(next(pi.glob("venv/lib/*/site-packages/dvn_tf")))
        native, lines = answers_of([sys.executable], code, pi), []
        (pi / "dvn_tf").unlink()
        for cpu in CPUS:
            python: Command = [*emulator_of(cpu, root), pi / "venv/bin/python"]
            gap = 100 * np.abs(answers_of(python, code, pi) - native).max()
            lines.append((f"{cpu}: largest gap in a probability, points", gap, "<=", 5.0))
        run([*python, pi / "venv/bin/dvn", "predict", "bundle", "photo.jpg"], pi)
    return print_lines(lines)


if __name__ == "__main__":
    app.run(main)
