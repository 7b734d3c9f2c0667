"""`write_report`: one self-contained page, with no script and no outside file."""

import importlib.resources
import os
from pathlib import Path

from dvn_tf.errors import DvnError
from dvn_tf.report import comparison, single
from dvn_tf.report.markup import Html, tag
from dvn_tf.report.reading import RunFiles
from dvn_tf.storage import files, runs

COMPARISON = "comparison.html"
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_report(*run_dirs: runs.PathLike, out: runs.PathLike | None = None) -> Path:
    """Writes a page about one run, or one that compares several, and returns its path.

    write_report("runs/demo")                                   # runs/demo/report.html
    write_report("runs/dvn", "runs/packnet", out="both.html")   # else comparison.html
    """
    if not run_dirs:
        raise DvnError("give at least one run folder, as in: dvn report runs/demo")
    if not all(isinstance(run, str | os.PathLike) for run in run_dirs):
        raise DvnError(f"give each run folder as an argument of its own; got {run_dirs!r}")
    paths = list(dict.fromkeys(Path(run).expanduser().resolve() for run in run_dirs))
    default = COMPARISON if paths[1:] else Path(run_dirs[0], runs.REPORT)
    page = Path(default if out is None else out).expanduser()
    if page.suffix.lower() not in (".html", ".htm"):
        raise DvnError(f"out must be a file whose name ends in .html; got {out}")
    common = os.path.commonpath([path.parent for path in paths])
    try:
        found = [RunFiles.read(path, str(path.relative_to(common))) for path in paths]
        body = comparison.sections(found) if found[1:] else single.sections(found[0])
    except DvnError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        where = " or ".join(map(str, run_dirs))
        raise DvnError(f"the files in {where} are damaged or unreadable: {error!r}") from error
    with files.writing(page):
        page.parent.mkdir(parents=True, exist_ok=True)
    title = f"{len(found)} runs compared" if found[1:] else found[0].label
    files.write_text(page, _document(title, body))
    return page


def _document(title: str, body: list[Html]) -> str:
    style = importlib.resources.files(__package__).joinpath("style.css").read_text("utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{title} · dvn-tf"),
        tag("style", Html(style)),
    )
    return "<!doctype html>" + tag("html", head, tag("body", tag("h1", title), *body), lang="en")
