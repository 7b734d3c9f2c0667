import dataclasses

import numpy as np
import pytest

import dvn_tf as dvn
from dvn_tf import methods
from dvn_tf.spec.architecture import Architecture
from experiments import figures, reproduce, rows, sources
from experiments.scenarios import SCENARIOS
from experiments.stand_ins import write_stand_ins

CLASSES = {"j1": 10, "j2": 50, "j3": 200, "h1": 20, "s1": 5, "s2": 10}
# These are the same calls as in J1 or S1, so the smoke test makes them only there.
REPEATS = {
    "j2": ["independent", "packnet", "one_order"],
    "j3": ["one_order"],
    "h1": ["one_order", "balanced", "independent_balanced"],
    "s2": ["nestednet", "feature_extraction", "da_cnn"],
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
    for run in (run for run in scenario.runs if run.method):
        layout = layout_of(run)
        tasks = [dvn.Task(f"t{n}", CLASSES[name], (32, 32, 3)) for n in range(len(layout.table))]
        levels = Architecture.of(tasks, scenario.sizes["paper"].backbone, layout).rows()
        tops.add(levels[-1]["parameters"])
        if run.name == "dvn":
            reproduce.check_sizes(scenario, levels)
    assert len(tops) == 1, "every method must end at the same width"


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_smoke(name, data_dir, tmp_path):
    runs = [run for run in SCENARIOS[name].runs if run.name not in REPEATS.get(name, ())]
    scenario = dataclasses.replace(SCENARIOS[name], runs=runs)
    study = reproduce.Study(scenario, "smoke", tmp_path, tmp_path, "float32")
    reproduce.reproduce(study, [0], data_dir)
    assert {row["dtype"] for row in rows.read(study.results)} == {"float32"}
    found = {(row["method"], row["task"]) for row in rows.read(study.results)}
    compared = {run.method for run in study.scenario.runs} - {None}
    assert found == {(method, task) for method in compared for task in study.scenario.tasks}
    assert study.pending([0, 1]) == [(run, 1) for run in study.scenario.runs]
    text = figures.results_text(tmp_path, tmp_path, ["smoke"])
    assert all(f"| {method} | 1 |" in text for method in compared)
    assert (tmp_path / f"figures/{name}-smoke-densities.png").exists() == (name[0] != "s")
    assert (tmp_path / f"figures/{name}-smoke-curves.png").exists() == (name == "j1")


@pytest.mark.slow
def test_a_run_that_is_finished_twice_counts_once(data_dir, tmp_path):
    study = reproduce.Study(SCENARIOS["j1"], "smoke", tmp_path, tmp_path)
    run = next(run for run in study.scenario.runs if run.name == "independent")
    data = sources.load(study.scenario.tasks, "", data_dir)
    for _ in range(2):
        study.execute(dataclasses.replace(run, tasks=["cifar10"]), 0, data)
    assert [row["task"] for row in rows.read(study.results)] == ["cifar10"]


def test_a_dry_run_trains_nothing(data_dir, tmp_path, capsys):
    reproduce.reproduce(
        reproduce.Study(SCENARIOS["s1"], "smoke", tmp_path, tmp_path), [0], data_dir, True
    )
    assert capsys.readouterr().out.count("about 0:") == 7 + 1
    assert not list(tmp_path.iterdir())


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


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_check_tries_every_run_at_the_papers_size(name, tmp_path):
    study = reproduce.Study(SCENARIOS[name], "check", tmp_path, tmp_path)
    paper = study.scenario.sizes["paper"]
    assert (study.size.backbone, study.size.batch_size) == (paper.backbone, paper.batch_size)
    assert study.pending([0]) == [(run, 0) for run in study.scenario.runs]


def test_the_medium_scale_is_six_runs_on_whole_images_and_all_of_them():
    have = {name: each for name, each in SCENARIOS.items() if "medium" in each.sizes}
    assert {name: [run.name for run in each.runs_at("medium")] for name, each in have.items()} == {
        "j1": ["dvn", "independent", "balanced", "independent_balanced"],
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
