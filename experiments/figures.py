"""Draws the paper's tables and figures from the rows, into docs/reproduction.md.

python -m experiments.figures
"""

from collections.abc import Sequence
from pathlib import Path

from absl import app

from experiments import plots, rows, tables
from experiments.scenarios import SCENARIOS

PAGE = Path(__file__).parents[1] / "docs/reproduction.md"
MARKER = "<!-- python -m experiments.figures writes all that follows. -->\n"
PLOTS = {plots.densities: ("j1", "j2", "j3", "h1"), plots.curves: ("j1",)}


def _settings_text(size: rows.Row) -> str:
    text = f"{size['backbone']}, {size['epochs']} epochs in batches of {size['batch_size']}"
    if size["options"]:
        text += f", with `{size['options']}`"
    if own := size.get("task_options"):
        text += f". The tasks have {', '.join(f'`{options}`' for options in own.values())}"
    return text + "."


def results_text(
    results_dir: Path,
    docs_dir: Path | None = None,
    scales: Sequence[str] = ("paper", "medium", "small"),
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
                _settings_text(own[0]["settings"]),
                tables.accuracy_table(scenario, own),
                tables.unmeasured(scenario, own),
                tables.verdict_table(own),
                tables.sharing_table(own),
            ]
            for plot in (plot for plot, names in PLOTS.items() if name in names):
                image = f"figures/{name}-{scale}-{plot.__name__}.png"
                parts.append(f"![{name.upper()}'s {plot.__name__} at {scale} scale]({image})")
                if docs_dir:
                    plot(own, docs_dir / image)
    if missing:
        parts += ["### Not measured", f"There are no accuracies yet for {', '.join(missing)}."]
    return "\n" + "\n\n".join(filter(None, parts)) + "\n"


def main(argv: Sequence[str]) -> None:
    """Rewrites the page from its marker on."""
    by_hand = PAGE.read_text("utf-8").split(MARKER)[0]
    PAGE.write_text(by_hand + MARKER + results_text(rows.RESULTS, PAGE.parent), "utf-8")
    print(PAGE)


if __name__ == "__main__":
    app.run(main)
