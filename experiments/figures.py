"""Rebuilds every table and plot from the rows.

python -m experiments.figures                                        # docs/reproduction.md
python -m experiments.figures --results_dir=runs/reproduce/results   # results.md in that folder
"""

from collections.abc import Sequence
from pathlib import Path

from absl import app, flags

from experiments import plots, rows, tables
from experiments.scenario import DVN, REAL_SCALES
from experiments.scenarios import SCENARIOS

PAGE = Path(__file__).parents[1] / "docs/reproduction.md"
MARKER = "<!-- python -m experiments.figures writes all that follows. -->\n"
LEGEND = """# Your results

Accuracies are in %, on the test images, as mean ± standard deviation over the seeds. `paper` is the
paper's figure, at its own scale. `fit` is the accuracy on the training images. Density is a level's
share of the whole network's parameters.

`independent` is a separate network for each task. `one order` is DVN with one order of units for
all tasks. `balanced` rows use this project's default recipe in place of the paper's.

A margin is DVN's mean over the tasks less the rival's, or its lowest level's less its top one's.
"""
PLOTS = {plots.densities: tuple(SCENARIOS), plots.curves: ("j1",)}


def _settings_text(own: Sequence[rows.Row]) -> str:
    size = own[0]["settings"]
    dtypes = sorted({row.get("dtype", "float32").removeprefix("mixed_") for row in own})
    text = f"{tables.schedule(size)}, in {' and '.join(dtypes)}"
    if size["options"]:
        text += f", with `{size['options']}`"
    if each := size.get("task_options"):
        text += f". The tasks have {', '.join(f'`{options}`' for options in each.values())}"
    if own[0]["scale"] not in REAL_SCALES:
        text += ". **This scale only shows that the code runs: its accuracies mean nothing**"
    return text + "."


def results_text(
    results_dir: Path,
    docs_dir: Path | None = None,
    scales: Sequence[str] = REAL_SCALES,
) -> str:
    """The page's generated part. With `docs_dir`, its figures are drawn too."""
    parts, missing = [], []
    stored = {name: rows.read(results_dir / f"{name}.jsonl") for name in SCENARIOS}
    at = {s: {n: [r for r in stored[n] if r["scale"] == s] for n in SCENARIOS} for s in scales}
    for scale in scales:
        if summary := tables.summary_table(at[scale]):
            parts += [f"### The verdicts at `{scale}` scale", summary]
    if density := rows.read(results_dir / "density.jsonl"):
        parts += ["### Density and speed-up", tables.density_table(density)]
    for name, scenario in SCENARIOS.items():
        measured = {scale: own for scale in scales if (own := at[scale][name])}
        missing += [] if measured else [name.upper()]
        for scale, own in measured.items():
            parts += [
                f"### {name.upper()} at `{scale}` scale: {scenario.title}",
                _settings_text(own),
                tables.accuracy_table(scenario, own),
                tables.unmeasured(scenario.runs_at(scale), own),
                tables.verdict_table(own),
                tables.equal_size_table(own),
                tables.sharing_table(own),
            ]
            if results_dir.resolve() != rows.RESULTS.resolve():
                published = rows.read(rows.RESULTS / f"{name}.jsonl")
                if published := [row for row in published if row["scale"] == scale]:
                    parts += ["Beside this project's results:", tables.beside_table(own, published)]
            has_dvn = any(row["method"] == DVN for row in own)
            drawn = [plot for plot, names in PLOTS.items() if name in names and has_dvn]
            for plot in [plots.sizes] * bool(tables.equal_size_table(own)) + drawn:
                image = f"figures/{name}-{scale}-{plot.__name__}.png"
                parts.append(f"![{name.upper()}'s {plot.__name__} at {scale} scale]({image})")
                if docs_dir:
                    plot(own, docs_dir / image)
    missing += [
        f"{name.upper()} at `medium` scale"
        for name, scenario in SCENARIOS.items()
        if "medium" in scales and "medium" in scenario.sizes and not at["medium"][name]
    ]
    if missing:
        parts += ["### Not measured", f"There are no accuracies for {'; '.join(missing)}."]
    return "\n" + "\n\n".join(filter(None, parts)) + "\n"


def write_page(results_dir: Path | None = None) -> Path:
    """Rewrites the docs' page from its marker on, or writes a page into a rerun's folder."""
    if results_dir is None:
        by_hand = PAGE.read_text("utf-8").split(MARKER)[0]
        PAGE.write_text(by_hand + MARKER + results_text(rows.RESULTS, PAGE.parent), "utf-8")
        return PAGE
    found = [row for name in SCENARIOS for row in rows.read(results_dir / f"{name}.jsonl")]
    if not found:
        raise app.UsageError(f"{results_dir} has no rows; experiments.reproduce writes them")
    scales = list(dict.fromkeys(row["scale"] for row in found))
    page = results_dir / "results.md"
    page.write_text(LEGEND + results_text(results_dir, results_dir, scales), "utf-8")
    return page


def main(argv: Sequence[str]) -> None:
    """Reads the flag."""
    if argv[1:]:
        raise app.UsageError("give a folder of rows as --results_dir=DIR")
    folder = flags.FLAGS.results_dir
    print(write_page(Path(folder).expanduser() if folder else None))


if __name__ == "__main__":
    flags.DEFINE_string("results_dir", None, "A rerun's rows, in place of the published ones.")
    app.run(main)
