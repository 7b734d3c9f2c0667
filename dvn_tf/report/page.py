"""`write_report`: one self-contained page, with no script and no outside file."""

import os
from pathlib import Path

import jinja2

from dvn_tf.errors import DvnError
from dvn_tf.report import advice, charts, curves, shipping, targets
from dvn_tf.report.reading import RunFiles
from dvn_tf.spec import accuracy, words
from dvn_tf.storage import files, runs
from dvn_tf.storage.files import user_path

COMPARISON = "comparison.html"
# A chart takes up to 100 kB.
MAX_TASKS_WITH_CHARTS = 8
# The report warns if a task turns away more than this share of its own held-out images.
MANY_TURNED_AWAY = 0.1


def write_report(
    *run_dirs: runs.PathLike, out: runs.PathLike | None = None, photos: bool = True
) -> Path:
    """Writes a page about one run, or one that compares several, and returns its path.

        write_report("runs/demo")                                   # runs/demo/report.html
        write_report("runs/dvn", "runs/packnet", out="both.html")   # else comparison.html

    With `photos=False` the page has no photos and no paths, so that it can be shared. If that page
    is the run's own, the thumbnails and their paths are removed from the run folder too.
    """
    if not run_dirs:
        raise DvnError("give at least one run folder, as in: dvn report runs/demo")
    if not all(isinstance(run, str | os.PathLike) for run in run_dirs):
        raise DvnError(f"give each run folder as an argument of its own; got {run_dirs!r}")
    paths = list(dict.fromkeys(user_path(run).resolve() for run in run_dirs))
    default = COMPARISON if paths[1:] else Path(run_dirs[0], runs.REPORT)
    page = user_path(default if out is None else out)
    if page.suffix.lower() not in (".html", ".htm"):
        raise DvnError(f"out must be a file whose name ends in .html; got {out}")
    common = os.path.commonpath([path.parent for path in paths])
    try:
        found = [RunFiles.read(path, str(path.relative_to(common))) for path in paths]
        text = _render(found, photos)
    except DvnError:
        raise
    except (
        OSError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        jinja2.UndefinedError,
    ) as error:
        where = " or ".join(map(str, run_dirs))
        raise DvnError(f"the files in {where} are damaged or unreadable: {error!r}") from error
    with files.writing(page):
        page.parent.mkdir(parents=True, exist_ok=True)
    files.write_text(page, text)
    if not photos and page.resolve() == paths[0] / runs.REPORT:
        runs.remove_photos(paths[0])
    return page


def _render(found: list[RunFiles], photos: bool) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dvn_tf.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "size": words.size,
        "percent": words.percent,
        "some": words.some,
        "counted": words.counted,
        "commas": "{:,}".format,
    }
    environment.globals |= {
        "advise": advice.advise,
        "view_of": targets.view_of,
        "interval": accuracy.interval,
        "charts": charts,
        "curves": curves,
        "shipping": shipping,
        "AGREEMENT": words.AGREEMENT,
        "MANY_TURNED_AWAY": MANY_TURNED_AWAY,
        "MAX_TASKS_WITH_CHARTS": MAX_TASKS_WITH_CHARTS,
    }
    if found[1:]:
        return environment.get_template("comparison.html").render(runs=found, tasks=_data(found))
    return environment.get_template("run.html").render(run=found[0], photos=photos)


def _data(compared: list[RunFiles]) -> dict[str, set[str] | None]:
    """For each task that any run has, the fingerprints of its data; None if no run scored it."""
    tasks: dict[str, set[str] | None] = {}
    for task in dict.fromkeys(name for run in compared for name in run.architecture.layout.names):
        found = [run.record.data[task].fingerprint for run in compared if run.scored(task)]
        tasks[task] = set(filter(None, found)) if found else None
    return tasks
