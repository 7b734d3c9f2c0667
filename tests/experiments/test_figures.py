import re

import pytest

from experiments import figures, photos, rows, tables, tuning
from experiments.scenarios import SCENARIOS
from experiments.verdicts import verdicts


def test_the_docs_tables_are_not_stale():
    written = figures.PAGE.read_text("utf-8").split(figures.MARKER)[1]
    assert written == figures.results_text(rows.RESULTS), "run: python -m experiments.figures"


@pytest.mark.parametrize("experiment", [photos, tuning])
def test_nor_are_those_of_the_pretrained_start(experiment):
    page = figures.PAGE.with_name("pretrained.md").read_text("utf-8")
    assert experiment.table(rows.read(experiment.RESULTS)) in page


def scored(method, level, accuracies):
    return [
        {"method": method, "seed": seed, "task": "t", "level": level, "accuracy": accuracy / 100}
        for seed, accuracy in enumerate(accuracies)
    ]


@pytest.mark.parametrize(
    ("rival", "word"),
    [
        ([69.0, 73.9, 79.1], "holds"),
        ([71.0, 75.9, 81.1], "does not hold"),
        ([69.0, 75.5, 78.0], "within the noise"),
        ([60.0], "needs more seeds"),
    ],
)
def test_a_verdict_pairs_the_seeds(rival, word):
    ours = scored("DVN", 1, [60, 65.1, 69.9]) + scored("DVN", 2, [70, 75, 80])
    top, lowest = verdicts(ours + scored("LwF", 1, rival))
    assert (top.claim, top.word) == ("the top level beats LwF", word)
    assert lowest.word == "does not hold"


def test_the_summary_puts_each_scenario_under_its_verdict():
    ours = scored("DVN", 2, [70, 75, 80])
    behind, ahead = scored("LwF", 1, [69.0, 73.9, 79.1]), scored("LwF", 1, [71.0, 75.9, 81.1])
    found = {"j1": ours + behind, "j3": [], "s1": ours + ahead, "s2": ours + behind}
    assert tables.summary_table(found).splitlines() == [
        "| claim about DVN | does not hold | holds |",
        "| --- | --- | --- |",
        "| the top level beats LwF | S1 | J1, S2 |",
    ]


def test_rows_at_the_papers_scale_get_tables_of_their_own(tmp_path):
    small = rows.read(rows.RESULTS / "s1.jsonl")
    small = [row for row in small if row["scale"] == "small"]
    rows.write(tmp_path / "s1.jsonl", small + [row | {"scale": "paper"} for row in small])
    text = figures.results_text(tmp_path)
    for scale in ("paper", "small"):
        assert f"### The verdicts at `{scale}` scale" in text
        assert f"### S1 at `{scale}` scale" in text


def test_sharing_is_judged_in_each_cell_and_in_the_mean():
    ours = scored("DVN, balanced", 1, [59, 60, 61]) + scored("DVN, balanced", 2, [75, 76, 77])
    theirs = [scored("independent, balanced", n, [50 + 10 * n + 1] * 2) for n in (1, 2)]
    assert tables.sharing_table(ours) == ""
    assert tables.sharing_table(ours + theirs[0] + theirs[1]).splitlines()[2:] == [
        "| t, level 1 | -1.5 ± 0.7 (n=2) | within the noise |",
        "| t, level 2 | +4.5 ± 0.7 (n=2) | within the noise |",
        "| mean | +1.5 ± 0.7 (n=2) | within the noise |",
    ]
    steady = [
        scored("independent, balanced", 1, [62, 63, 64.1]),
        scored("independent, balanced", 2, [70, 71, 72.1]),
    ]
    lines = tables.sharing_table(ours + steady[0] + steady[1]).splitlines()[2:4]
    assert [line.split()[-2] for line in lines] == ["behind", "ahead"]


def test_at_equal_size_the_top_level_is_what_counts():
    ours = scored("DVN, balanced", 2, [75, 76, 77]) + scored("DVN, balanced", 1, [59, 60, 61])
    theirs = scored("independent, balanced, equal size", 1, [74, 75.1, 75.9])
    assert tables.equal_size_table(ours) == ""
    assert tables.equal_size_table(ours + theirs).splitlines()[2] == "| t | +1.0 ± 0.1 | ahead |"


def test_one_call_makes_a_reruns_page_and_plots_beside_the_published_rows(tmp_path):
    published = [r for r in rows.read(rows.RESULTS / "h1.jsonl") if r["scale"] == "small"]
    mine = [row | {"accuracy": 0.5} for row in published if (row["run"], row["seed"]) == ("dvn", 0)]
    rows.write(tmp_path / "h1.jsonl", mine + [row | {"method": "my own"} for row in mine])
    page = figures.write_page(tmp_path).read_text()
    assert "| DVN | fine | 2 | 50.0 (n=1) | 19.6 ± 0.2 |" in page
    assert "| my own | 2 | 322,800 | 50.0 (n=1) |" in page
    assert "| the top level beats my own | +0.0 (n=1) | needs more seeds |" in page
    assert "mean nothing" not in page
    assert (tmp_path / "figures/h1-small-densities.png").exists()


def test_a_method_with_a_run_for_each_task_stores_them_all():
    found = [
        row | {"task": task, "run": run or task, "stored_parameters": 1000}
        for method, run in (("DVN", "dvn"), ("single-task NestedNet", None))
        for task in SCENARIOS["j2"].tasks
        for row in scored(method, 1, [60, 70])
    ]
    lines = tables.accuracy_table(SCENARIOS["j2"], found).splitlines()[2:]
    assert [line.split(" | ")[1:3] for line in lines] == [["–", "1,000"], ["–", "4,000"]]


def test_methods_without_rows_are_named():
    found = [scored(run.method, 1, [60])[0] for run in SCENARIOS["s1"].runs if run.method]
    assert tables.unmeasured(SCENARIOS["s1"].runs, found) == ""
    assert tables.unmeasured(SCENARIOS["s1"].runs, found[1:-1]) == "Not measured: DVN; DA-CNN."


def test_a_table_without_lines_is_left_out():
    assert tables.verdict_table(scored("LwF", 1, [60])) == ""


def test_the_pages_figures_are_those_in_the_docs():
    linked = re.findall(r"\(figures/(.+?)\)", figures.results_text(rows.RESULTS))
    assert set(linked) == {path.name for path in figures.PAGE.with_name("figures").glob("??-*")}


def test_mean_and_deviation():
    assert tables.spread([1, 2, 3]) == "2.0 ± 1.0"
    assert tables.spread([1], "+") == "+1.0 (n=1)"
