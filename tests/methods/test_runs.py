"""Each method, through the library's own calls."""

import shutil

import numpy as np
import pytest

import dvn_tf as dvn
from dvn_tf import methods
from dvn_tf.evaluation.scoring import Scorer
from dvn_tf.network.growth import grow
from dvn_tf.spec.progress import silent
from dvn_tf.storage import runs
from dvn_tf.training import checkpoints
from dvn_tf.training.parent import Findings, Parent
from tests import toys
from tests.network import dense

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_runs")]
OPTIONS = toys.QUICK | {"weight_decay": 0.01}


def outputs(net):
    images = dense.batch(net.tasks[:1])[net.tasks[0].name][0]
    return [net(images, 1, level).numpy() for level in net.layout.levels(1)]


def assert_every_command_works(run, tmp_path):
    rows, results = dvn.info(run), list(runs.read_record(run).as_row()["results"])
    assert dvn.evaluate(run) == results
    assert [(r["task"], r["level"]) for r in results] == [(r["task"], r["level"]) for r in rows]
    task, level = rows[-1]["task"], rows[-1]["level"]
    assert dvn.predict(run, toys.shades()[0][:1], task)[0]["level"] == level
    assert dvn.export_model(run, tmp_path / "out", "keras", task=task)[-1]["difference"] < 1e-4
    assert task in (run / "report.html").read_text()


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    tasks = {"old": toys.source(folder / "old.npz")}
    dvn.train(tasks, folder / "run", backbone=toys.tiny(), **OPTIONS)
    return folder / "run"


@pytest.mark.parametrize(
    ("method", "keep", "frozen"),
    [
        ("dvn", "exact", True),
        ("feature_extraction", "distill", True),
        ("da_cnn", "distill", True),
        ("dvn", "distill", False),
        ("lwf", "distill", False),
        ("nestednet", "distill", False),
    ],
)
def test_extending(first, tmp_path, method, keep, frozen):
    files, new = toys.contents(first), {"new": toys.source(tmp_path / "new.npz", 3, (12, 12, 3))}
    rows = dvn.extend(first, new, tmp_path / "run", method=method, keep=keep, **OPTIONS)
    assert toys.contents(first) == files
    old, net = dvn.load(first), dvn.load(tmp_path / "run")
    same = [np.array_equal(*pair) for pair in zip(outputs(old), outputs(net), strict=False)]
    assert same == [frozen, frozen]
    for level in (1, 2):
        np.testing.assert_array_equal(
            *(dense.named(n, f"norms1_{level}_statistics") for n in (old, net))
        )
    assert np.any(net.get_layer("head").read(*net.layout.locate("new"))[-1])
    assert [row["before"] for row in rows[:2]] == [row["accuracy"] for row in dvn.evaluate(first)]
    assert runs.read_metrics(tmp_path / "run")[-1]["step"] == runs.read_metrics(first)[-1]["step"]
    assert_every_command_works(tmp_path / "run", tmp_path)


def test_without_the_old_data_there_is_agreement_which_is_not_accuracy(first, tmp_path):
    model = shutil.copy(first / "model.keras", tmp_path / "alone.keras")
    rows = dvn.extend(model, {"new": toys.shades()}, tmp_path / "run", keep="exact", **OPTIONS)
    assert [(row["agreement"], "accuracy" in row) for row in rows[:2]] == [(1, False)] * 2
    assert "It is not accuracy" in (tmp_path / "run/report.html").read_text()


def test_agreement_is_the_share_of_equal_answers():
    task, (images, labels) = dvn.Task("a", 3, (8, 8, 1)), toys.shades(3, count=100)
    old, new = (dvn.VirtualNetwork([task], toys.tiny(), seed=seed) for seed in (1, 2))
    held_out = dvn.load_data((images, labels), for_evaluation=True).held_out
    rows = Parent(old).retention(Scorer(new), [], Findings(), held_out, silent)
    equal = [
        np.mean(np.equal(*(n.predict(images, 1, at).argmax(1) for n in (old, new))))
        for at in (1, 2)
    ]
    assert [row.agreement for row in rows] == equal != [1, 1]


@pytest.mark.parametrize("method", ["independent", "nestednet", "packnet"])
def test_training(tmp_path, method, monkeypatch):
    saved = {}
    monkeypatch.setattr(checkpoints, "save", lambda _, s: saved.update({s.step: s.arrays}))
    tasks = {name: toys.source(tmp_path / f"{name}.npz") for name in "ab"}
    run = tmp_path / "run"
    dvn.train(tasks, run, backbone=toys.tiny(), method=method, **OPTIONS)
    epochs = [row["task"] for line in runs.read_metrics(run) for row in line["levels"]]
    assert sorted(epochs) == ["a", "a", "b", "b"]
    assert_every_command_works(run, tmp_path)
    if method == "packnet":
        net = dvn.load(run)
        final, before = outputs(net), dense.snapshot(net)
        for weight in net.weights:
            weight.assign(saved[8][weight.name])
        np.testing.assert_array_equal(outputs(net), final)
        assert not np.array_equal(dense.named(net, "head2_1_bias_0"), before["head2_1_bias_0"])


def test_a_chain_of_four_tasks_is_saved_and_loaded_between_steps(tmp_path):
    quick, model = OPTIONS | {"epochs": 1}, tmp_path / "a"
    dvn.train({"a": toys.shades()}, model, backbone=toys.tiny(), units=1, **quick)
    for name, keep, shape in (
        ("b", "distill", (12, 8, 3)),
        ("c", "distill", (8, 8, 1)),
        ("d", "exact", (6, 6, 3)),
    ):
        before = dense.snapshot(dvn.load(model))
        dvn.extend(model, {name: toys.shades(shape=shape)}, tmp_path / name, keep=keep, **quick)
        model = tmp_path / name
    net = dvn.load(model)
    assert [net.layout.units(name) for name in "abcd"] == [
        (1, 2, 3),
        (2, 1, 3),
        (3, 2, 1),
        (4, 3, 2, 1),
    ]
    np.testing.assert_equal({name: dense.snapshot(net)[name] for name in before}, before)


def test_a_method_can_be_a_function(tmp_path):
    share = 1.0

    def one_order(tasks, units):
        layout = dvn.Layout([[[1], [1, 2]]] * tasks)
        return dvn.Plan(layout, [dvn.Phase("joint", range(1, tasks + 1), share=share)])

    tasks = {"a": toys.shades(), "b": toys.shades()}
    rows = dvn.train(tasks, tmp_path, backbone=toys.tiny(), method=one_order, **OPTIONS)
    assert [row["units"] for row in rows] == [[1], [1, 2]] * 2
    assert runs.read_record(tmp_path).settings.method == "one_order"

    share = 0.5
    with pytest.raises(dvn.DvnError, match="phases was"):
        dvn.train(tasks, tmp_path, backbone=toys.tiny(), method=one_order, **OPTIONS)


def test_a_faulty_method_is_refused_before_any_work(tmp_path):
    layout = dvn.Layout.paper(1)
    phases = [dvn.Phase("all", [1]), dvn.Phase("typo", [1], trains=lambda p: p.kind == "heads")]
    for result, message in ((layout, "return a Plan"), (dvn.Plan(layout, phases), '"typo" must')):
        with pytest.raises(dvn.DvnError, match=message):
            dvn.train({"a": "missing"}, tmp_path, method=lambda *_, result=result: result)


def test_blocks_between_separate_networks_start_at_zero_and_train(tmp_path):
    old = dvn.VirtualNetwork(
        [dvn.Task(name, 2, (8, 8, 1)) for name in "ab"], toys.tiny(), dvn.Layout([[[1]], [[2]]])
    )
    plan = methods.find("dvn", "extend", "exact")[1](old.layout)
    net = grow(old, dvn.Task("c", 2, (8, 8, 1)), plan.layout)
    between = [(p, w) for p, w in net.parts() if p.kind == "block" and set(p.units) == {1, 2}]
    assert between
    assert all(plan.phases[0].trains(part) and not np.any(weight) for part, weight in between)


def test_a_later_packnet_task_starts_from_the_one_before(tmp_path):
    tasks, still = {"a": toys.shades(), "b": toys.shades()}, OPTIONS | {"learning_rate": 1e-12}
    dvn.train(tasks, tmp_path, backbone=toys.tiny(), method="packnet", **still)
    weights = dense.snapshot(dvn.load(tmp_path))
    np.testing.assert_allclose(weights["input2_kernel_1"], weights["input1_kernel_1"], atol=1e-6)
