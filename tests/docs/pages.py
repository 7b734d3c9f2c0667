"""Runs the code of a page, as a reader would."""

import re
import runpy
import shlex
from pathlib import Path

from absl import app, flags
from absl.testing import flagsaver

from dvn_tf.cli.main import dispatch
from tests.export.networks import ROOT


def follow(page, monkeypatch, changes=None, until=None):
    """Runs a page's Python and shell blocks in order, and returns the program's names.

    `changes` replaces text, such as a download by a local folder. Installing is left out,
    and so is all that follows the heading `until`.
    A Python block that starts with a file's name, as a comment, is saved as that file.
    """
    text, names = (ROOT / page).read_text("utf-8"), {}
    if until:
        text = text[: text.index(until)]
    for old, new in (changes or {}).items():
        assert old in text
        text = text.replace(old, new)
    for language, code in re.findall(r"^```(python|bash)\n(.*?)^```", text, re.DOTALL | re.M):
        if file := re.match(r"# (\w+\.py)\n", code):
            Path(file[1]).write_text(code, "utf-8")
            monkeypatch.syspath_prepend(Path.cwd())
            continue
        if language == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", "").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            if program == "dvn":
                assert dispatch(arguments) == 0, line
            elif arguments[:2] == ["-m", "venv"]:
                continue
            elif (program, arguments[0]) == ("python", "-m"):
                run_module(arguments[1:], monkeypatch)
            else:
                assert program in ("pip", "make", "source"), line
    return names


def run_module(arguments, monkeypatch):
    """In this process, which spares loading TensorFlow again."""

    def run(main):
        assert not main(flags.FLAGS(arguments)), arguments

    with flagsaver.flagsaver(), monkeypatch.context() as patch:
        patch.setattr(app, "run", run)
        runpy.run_path(str(ROOT / f"{arguments[0].replace('.', '/')}.py"), run_name="__main__")
