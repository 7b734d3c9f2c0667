import dataclasses
import re
from argparse import Namespace

import numpy as np
import pytest

import dvn_tf as dvn
from dvn_tf import methods
from dvn_tf.spec.architecture import Architecture
from experiments import estimates, figures, reproduce, rows, sources
from experiments.scenario import EQUAL_SIZE, SMOKE
from experiments.scenarios import SCENARIOS
from experiments.stand_ins import write_stand_ins
from tests import toys

pytestmark = pytest.mark.usefixtures("quick_runs")
CLASSES = {"j1": 10, "j2": 50, "j3": 200, "h1": 20, "s1": 5, "s2": 10}
# The smoke test leaves out runs that differ from another only in their task or their method's name.
# The tutorial's J1 and tests/methods run every method.
REPEATS = {
    "j2": ["independent", "nestednet", "packnet", "one_order", "alone_tiny2", "alone_tiny3"],
    "j3": ["independent", "nestednet", "one_order"],
    "h1": ["independent", "one_order", "balanced", "independent_balanced"],
    "s1": ["nestednet", "feature_extraction", "da_cnn"],
    "s2": ["nestednet", "whole", "lwf", "feature_extraction", "da_cnn"],
}


@pytest.fixture(scope="module")
def data_dir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    write_stand_ins(folder)
    return folder


def layout_of(run):
    method = run.options.get("method", "dvn")
    if run.after:
        return methods.find(method, "extend")[1](layout_of(run.after)).layout
    own = methods.find(method, "train")[1](len(run.tasks), run.options.get("units")).layout
    return run.options.get("layout", own)


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_paper_scale_networks_have_the_papers_sizes(name):
    scenario, tops = SCENARIOS[name], set()
    for run in (run for run in scenario.runs if run.method not in (None, EQUAL_SIZE)):
        layout = layout_of(run)
        tasks = [dvn.Task(f"t{n}", CLASSES[name], (32, 32, 3)) for n in range(len(layout.table))]
        levels = Architecture.of(tasks, scenario.sizes["paper"].backbone, layout).rows()
        tops.add(levels[-1]["parameters"])
        if run.name == "dvn":
            reproduce.check_sizes(scenario, levels)
    assert len(tops) == 1, "every method must end at the same width"


@pytest.mark.parametrize("scale", ["medium", "paper"])
def test_the_separate_networks_of_equal_size_store_what_dvn_does(scale):
    scenario, tasks = SCENARIOS["j1"], [dvn.Task(f"c{n}", n, (32, 32, 3)) for n in (10, 100)]
    stored = {
        run.name: Architecture.of(tasks, scenario.size(scale).backbone, layout_of(run))
        for run in scenario.runs
    }
    ours, theirs = (stored[name].stored_parameters() for name in ("balanced", "equal_size"))
    assert theirs == pytest.approx(ours, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SCENARIOS if name != "j1"])  # a tutorial's
def test_smoke(name, data_dir, tmp_path, monkeypatch):
    monkeypatch.setattr(dvn, "train", toys.tiny_for(SMOKE.backbone))
    runs = [run for run in SCENARIOS[name].runs if run.name not in REPEATS.get(name, ())]
    scenario = dataclasses.replace(SCENARIOS[name], runs=runs)
    study = reproduce.Study(scenario, "smoke", tmp_path, tmp_path, "float32")
    reproduce.reproduce(study, [0], data_dir)
    assert {row["dtype"] for row in rows.read(study.results)} == {"float32"}
    found = {(row["method"], row["task"]) for row in rows.read(study.results)}
    compared = {run.method for run in study.scenario.runs} - {None}
    assert found == {
        (run.method, task)
        for run in runs
        if run.method
        for task in (run.tasks if run.name.startswith("alone") else scenario.tasks)
    }
    assert study.pending([0, 1]) == [(run, 1) for run in study.scenario.runs]
    text = figures.results_text(tmp_path, tmp_path, ["smoke"])
    assert all(re.search(rf"^\| {method} \| [1–] \|", text, re.M) for method in compared)
    assert (tmp_path / f"figures/{name}-smoke-densities.png").exists()


@pytest.mark.slow
def test_a_run_on_the_scales_own_backbone_counts_once_when_finished_twice(data_dir, tmp_path):
    study = reproduce.Study(SCENARIOS["j1"], "smoke", tmp_path, tmp_path)
    run = next(run for run in study.scenario.runs if run.name == "independent")
    data = sources.load(study.scenario.tasks, "", data_dir)
    for _ in range(2):
        study.execute(dataclasses.replace(run, tasks=["cifar10"]), 0, data)
    assert [row["task"] for row in rows.read(study.results)] == ["cifar10"]


def command(monkeypatch, tmp_path, **given):
    """`main` with its flags' defaults, from a folder of the user's."""
    usual = dict.fromkeys(["data_dir", "seeds", "results_dir", "dry_run"])
    usual |= {"scenario": ["all"], "runs_dir": "runs/reproduce", "precision": "auto", "method": []}
    monkeypatch.setattr(reproduce, "flags", Namespace(FLAGS=Namespace(**usual | given)))
    monkeypatch.chdir(tmp_path)
    return reproduce.main(["reproduce"])


def test_a_rerun_trains_keeps_its_own_rows_and_shows_them_beside_ours(
    monkeypatch, tmp_path, capsys
):
    published = rows.read(rows.RESULTS / "s1.jsonl")

    def execute(study, run, seed, data, progress):
        new = [
            r | {"accuracy": 0.5} for r in published if (r["run"], r["seed"]) == (run.name, seed)
        ]
        rows.write(study.results, rows.read(study.results) + new)

    monkeypatch.setattr(reproduce.Study, "execute", execute)
    monkeypatch.setattr(sources, "load", lambda *_: {})
    for runs in (7, 0):
        command(monkeypatch, tmp_path, scale="small", scenario=["s1"], seeds=1, data_dir="data")
        shown = capsys.readouterr().out
        assert f": {runs} runs to do" in shown
        assert "| LwF | last | 1 | 50.0 (n=1) | 73.4 ± 0.6 |" in shown
    assert len(rows.read(tmp_path / "runs/reproduce/results/s1.jsonl")) == len(published) // 3
    assert rows.read(rows.RESULTS / "s1.jsonl") == published


def test_a_signal_ends_the_whole_command_with_a_message(monkeypatch, tmp_path, capsys):
    def stop(*_):
        raise dvn.Stopped("saved", 15)

    monkeypatch.setattr(reproduce, "reproduce", stop)
    assert command(monkeypatch, tmp_path, scale="medium", data_dir="data") == 143
    assert capsys.readouterr().err == "j1: saved\n"


def test_a_dry_run_lists_every_run_without_data(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(estimates, "_step_seconds", lambda *_: 1.0)
    assert command(monkeypatch, tmp_path, scale="medium", dry_run=True) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert sum(", seed " in line for line in lines) == 12 * 3
    # 20 epochs of 391 steps, for two whole networks.
    assert "independent, seed 2 cifar10 + cifar100 about 4:20:40" in lines
    assert lines[1].startswith("task cifar10: cifar10, 50,000 images of 32 px in 10 classes")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "scale", "function", "start"),
    [("j1", "medium", "train", None), ("s1", "small", "extend", "half")],
)
def test_a_method_of_ones_own_gets_a_run_like_dvns(name, scale, function, start):
    scenario = SCENARIOS[name].with_method(f"dvn_tf.methods.nestednet:{function}")
    *others, own = scenario.runs_at(scale)
    assert others == SCENARIOS[name].runs_at(scale)
    assert own.options == {"method": methods.find("nestednet", function)[1]}
    assert (own.after and own.after.name) == start
    assert scenario.size(scale).settings == SCENARIOS[name].size(scale).settings


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        ("independent", "no colon"),
        ("absent:train", "No module named 'absent'"),
        ("math:absent", "no attribute 'absent'"),
        ("math:pi", "not a callable"),
        ("my methods/mine.py:train", "invalid format"),
        ("dvn_tf.methods.nestednet:extend", "must take (tasks, units)"),
    ],
)
def test_a_method_that_cannot_run_is_refused_first(method, cause, monkeypatch, tmp_path, capsys):
    assert command(monkeypatch, tmp_path, scale="smoke", scenario=["j1"], method=[method]) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_an_estimate_times_a_real_step():
    assert estimates.seconds(SCENARIOS["s1"], "smoke", SCENARIOS["s1"].runs[0]) > 0


@pytest.mark.parametrize(
    ("name", "scale", "expected"),
    [
        ("j2", "paper", (50, 25_000, 64)),
        ("j2", "small", (20, 640, 16)),
        ("j3", "paper", (10, 5_000, 96)),
        ("s1", "paper", (5, 25_000, 32)),
    ],
)
def test_a_dry_run_knows_the_last_tasks_images(name, scale, expected):
    assert list(estimates.inputs(SCENARIOS[name], scale).values())[-1][1:] == expected


@pytest.mark.parametrize("scale", ["paper", "medium", "small"])
def test_a_sample_of_a_data_set_makes_no_rows(scale, data_dir, monkeypatch, tmp_path, capsys):
    assert (
        command(monkeypatch, tmp_path, scale=scale, scenario=["j1", "h1"], data_dir=data_dir) == 2
    )
    refusals = capsys.readouterr().err
    assert refusals.count("50,000 training and 10,000 test images") == 2
    assert "has 50 and 10." in refusals
    assert not list(tmp_path.iterdir())


def test_a_whole_data_set_is_taken(data_dir, monkeypatch):
    tiny = sources.DATASETS["tiny_imagenet"]._replace(train=200, test=200)
    monkeypatch.setitem(sources.DATASETS, "tiny_imagenet", tiny)
    assert len(sources.load(SCENARIOS["j2"].tasks, "", data_dir, whole=True)["tiny1"].train) == 50


def test_rows_from_other_settings_are_not_mixed_in(tmp_path):
    study = reproduce.Study(SCENARIOS["j1"], "small", tmp_path, tmp_path)
    other = study.size.settings | {"epochs": 1}
    rows.write(study.results, [{"scale": "small", "settings": other}])
    with pytest.raises(dvn.DvnError, match="other settings"):
        study.pending([0])


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_committed_rows_are_of_todays_sizes(name, tmp_path):
    study = reproduce.Study(SCENARIOS[name], "small", tmp_path, rows.RESULTS)
    assert study.pending([3]) == [(run, 3) for run in study.scenario.runs]
    for row in rows.read(study.results):
        assert row["settings"] == study.scenario.size(row["scale"]).settings


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_check_tries_every_run_at_the_papers_size(name, tmp_path):
    study = reproduce.Study(SCENARIOS[name], "check", tmp_path, tmp_path)
    paper = study.scenario.sizes["paper"]
    assert (study.size.backbone, study.size.batch_size) == (paper.backbone, paper.batch_size)
    assert study.pending([0]) == [(run, 0) for run in study.scenario.runs]


def test_the_medium_scale_runs_on_whole_images_and_all_of_them():
    have = {name: each for name, each in SCENARIOS.items() if "medium" in each.sizes}
    assert {name: [run.name for run in each.runs_at("medium")] for name, each in have.items()} == {
        "j1": ["dvn", "independent", "balanced", "independent_balanced", "equal_size"],
        "s1": ["half", "dvn", "whole", "lwf", "feature_extraction"],
        "h1": ["dvn", "independent"],
    }
    whole = {"backbone": "wrn-8-2", "batch_size": 128, "epochs": 20, "options": ""}
    assert all(each.size("medium").settings == whole for each in have.values())


@pytest.mark.parametrize(("scale", "count"), [("paper", 50), ("small", 20)])
def test_j2s_tasks_have_classes_of_their_own(scale, count, data_dir):
    tasks = sources.load(SCENARIOS["j2"].sources(scale), "", data_dir).values()
    assert [len(task.classes) for task in tasks] == [count] * 4
    assert len({name for task in tasks for name in task.classes}) == 4 * count


def test_h1_shares_its_images_under_a_limit(data_dir):
    coarse, fine = sources.load(SCENARIOS["h1"].tasks, "limit=8", data_dir).values()
    np.testing.assert_array_equal(coarse.train.take(range(8)), fine.train.take(range(8)))
    np.testing.assert_array_equal(coarse.train.labels, fine.train.labels // 5)


def test_missing_data_says_where_to_get_it(tmp_path):
    with pytest.raises(dvn.DvnError, match=r"tiny-imagenet-200\.zip"):
        sources.load(SCENARIOS["j2"].tasks, "", tmp_path)
