"""A frozen mobile trunk with heads: training, tuning, and a model that lives on."""

import functools
import json
from pathlib import Path

import keras
import numpy as np
import pytest

import dvn_tf as dvn
from dvn_tf.cli.main import dispatch
from dvn_tf.data import cache
from dvn_tf.methods import exits
from dvn_tf.pretrained.timm import read_pretrained
from dvn_tf.spec.backbones import parse_backbone
from dvn_tf.spec.steps import Steps
from dvn_tf.storage import runs
from dvn_tf.training.phases.tuning import phase as tuning
from tests import toys
from tests.network.dense import snapshot
from tests.pretrained.timm_reference import write_seeded

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_runs")]
SIZE = {"image_size": 16}
TASKS = {"a": toys.shades(), "b": toys.shades(3, (8, 8, 3), 60)}
TUNED = {"tune": "always", "epochs": 2, "batch_size": 8, "precision": "float32", **SIZE}
IMAGES = np.random.default_rng(0).integers(0, 256, (4, 16, 16, 3))


def shallow(tasks, exits=(1, 2, 4)):
    """Few blocks trace quickly."""
    return dvn.Layout.by_depth(tasks, exits)


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    return write_seeded(tmp_path_factory.mktemp("weights"))


@pytest.fixture(scope="module")
def frozen(tmp_path_factory, weights):
    run = tmp_path_factory.mktemp("frozen")
    dvn.train(TASKS, run, pretrained=weights, layout=shallow(2), **SIZE)
    return run


@pytest.fixture(scope="module")
def tuned(tmp_path_factory, frozen):
    run = tmp_path_factory.mktemp("tuned")
    dvn.extend(frozen, {"a": TASKS["a"]}, run, replace=True, **TUNED)
    return run


def outputs(run, *tasks):
    net = dvn.load(run)
    return [net(IMAGES, task, at).numpy() for task in tasks for at in net.layout.levels(task)]


def test_only_a_level_that_ends_the_backbone_ignores_its_last_block(weights, tmp_path):
    """That block of mobilenetv3-small has the means and spreads of 96 and of 576 channels."""
    dvn.train({"a": TASKS["a"]}, tmp_path, pretrained=weights, **SIZE)
    detector = dvn.load(tmp_path).body.detector
    unused = [np.flatnonzero(detector.read(1, level)[1][::-1] == 0) for level in (1, 2, 3)]
    assert [each.tolist() for each in unused] == [[], [], list(range(2 * (96 + 576)))]


def assert_identical(ours, theirs):
    assert [each.tobytes() for each in ours] == [each.tobytes() for each in theirs]


def test_levels_are_nested_by_depth_on_one_untouched_trunk(frozen, weights):
    record, net = runs.read_record(frozen), dvn.load(frozen)
    rows = record.rows()
    assert record.settings.method == "exits" and not record.tuning
    assert [row["units"] for row in rows] == [[1], [1, 2], [1, 2, 3]] * 2
    assert [row["accuracy"] for row in rows] == [1] * 6
    assert {task.image_shape for task in net.tasks} == {(16, 16, 3)}
    given = read_pretrained(weights).weights
    given = {at: given[at] for at in net.architecture.positions(2, 3) if at in given}
    for at, arrays in given.items():
        assert_identical([each.numpy() for each in net.body.steps[at][0].read(2, 3)], arrays)
    trunk = sum(values.size for arrays in given.values() for values in arrays)
    assert sum(w.numpy().size for part, w in net.parts() if part.kind != "head") == trunk
    assert not (frozen / "checkpoints").exists()
    assert "fine_tune" not in (frozen / "report.html").read_text()


def test_each_level_costs_what_its_own_layers_hold_and_exports_as_it_computes(frozen):
    net = dvn.load(frozen)
    held = [
        sum(np.prod(v.shape) for vs in net.body.views(2, n).values() for v in vs) for n in (1, 3)
    ]
    assert [net.cost(2, level).parameters for level in (1, 3)] == held
    for level, shared in enumerate(net.body.float32_features(np.float32(IMAGES), 2), 1):
        np.testing.assert_array_equal(shared, net.features(IMAGES, 2, level))
    logits = net(IMAGES, 2, 2).numpy()
    np.testing.assert_allclose(net.extract(2, 2)(IMAGES), logits, atol=1e-4 * np.abs(logits).max())


@pytest.mark.parametrize(("units", "ends"), [(None, [7, 13, 17]), (1, [17]), (4, [7, 10, 14, 17])])
def test_the_levels_end_at_the_backbones_exits(units, ends):
    assert [last for _, last in exits.train(2, units).layout.spans] == ends


def test_mobilenetv2_has_the_published_size():
    net = dvn.VirtualNetwork([dvn.Task("a", 2, (8, 8, 3))], "mobilenetv2")
    # timm's 2,223,872 without a classifier, less its last convolution and that one's batch norm.
    assert net.architecture.block_parameters(net.layout.blocks()) == 2_223_872 - 322 * 1280


def test_mirror_images_are_learnt_only_where_they_do_no_harm(weights, tmp_path):
    images, labels = toys.shades(2, (16, 16, 3), 80)
    images[1::2] -= 200
    images[::2, :, 8:] += 200
    images[1::2, :, :8] += 200  # Each class is the other's mirror image.
    tasks = {"forced": dvn.load_data((images, labels), flip=True), "found": (images, labels)}
    dvn.train(
        tasks | {"a": TASKS["a"]}, tmp_path, pretrained=weights, layout=shallow(3, [4]), **SIZE
    )
    net = dvn.load(tmp_path)
    right = [np.exp(keras.ops.log_softmax(net(images, t)))[range(80), labels].mean() for t in tasks]
    assert right[0] < 0.7 and right[1] > 0.9
    assert [each.mirrored for each in runs.read_record(tmp_path).data.values()] == [
        True,
        False,
        True,
    ]


def test_tuning_in_extend_adds_a_level_and_changes_nothing_else(frozen, tuned):
    net, (facts,) = dvn.load(tuned), runs.read_record(tuned).as_row()["tuning"]
    assert net.layout.names == ("a", "b") and net.layout.spans[3] == (3, 4)
    assert [net.layout.units(task) for task in "ab"] == [(1, 2, 4), (1, 2, 3)]
    assert facts["kept"] and (facts["level"], facts["examples"]) == (4, 16)
    page = (tuned / "report.html").read_text()
    assert "The tuned blocks were kept" in page and "fine_tune" in page
    assert_identical(outputs(tuned, "b") + outputs(tuned, "a")[:3], outputs(frozen, "b", "a"))
    weights = snapshot(net)
    last = max((name for name in weights if name.endswith("kernel_4_4")), key=len)
    shared = weights[last.replace("4_4", "3_3")]
    assert 0 < np.abs(weights[last] - shared).max() < 0.01


def test_one_command_adds_replaces_and_drops(tuned, tmp_path, capsys):
    sources = {name: toys.source(tmp_path / f"{name}.npz", 4, count=60) for name in "bc"}
    flags = [f"--task={name}={source}" for name, source in sources.items()]
    first, second = tmp_path / "first", tmp_path / "second"
    assert (
        dispatch(["extend", str(tuned), *flags, "--replace", f"--run_dir={first}", "--json"]) == 0
    )
    rows = json.loads(capsys.readouterr().out)
    assert [row["task"] for row in rows] == list("aaaabbbccc")
    assert len(dvn.load(first).tasks[1].classes) == 4 and rows[-1]["accuracy"] == 1
    assert_identical(outputs(first, "a"), outputs(tuned, "a"))

    assert dispatch(["extend", str(first), "--drop=a", f"--run_dir={second}"]) == 0
    assert dvn.load(second).layout.names == ("b", "c") and len(dvn.load(second).layout.spans) == 3
    assert_identical(outputs(second, "b", "c"), outputs(first, "b", "c"))
    assert [row["accuracy"] for row in dvn.evaluate(second)] == [r["accuracy"] for r in rows[4:]]


def test_a_replaced_task_keeps_its_size_and_forgets_its_images(weights, tmp_path):
    (images, labels), first, second = toys.shades(), tmp_path / "first", tmp_path / "second"
    halves = (images[:20], labels[:20]), (images[20:], labels[20:])
    tasks = {"b": dvn.load_data(TASKS["b"], image_size=16), "a": dvn.load_data(halves)}
    dvn.train(tasks, first, pretrained=weights, layout=shallow(2, [1]))
    rows = dvn.extend(first, {"a": halves[::-1]}, second, replace=True)
    assert (rows[1]["examples"], rows[1]["seen"]) == (20, 0)
    assert dvn.load(second).tasks[1].image_shape == (8, 8, 3)
    with pytest.raises(dvn.DvnError, match="the list of tasks to train was"):
        dvn.extend(first, {"b": TASKS["b"], "a": halves[::-1]}, second, replace=True)


def test_an_unchanged_task_keeps_its_results_when_its_photos_are_gone(frozen, tmp_path, caplog):
    dvn.extend(frozen, {"b": toys.shades(2, (8, 8, 3))}, tmp_path, replace=True)
    assert 'Task "b" loses 1 of its 3 classes' in caplog.text and 'them: "2"' in caplog.text
    before, after = (runs.read_record(run).results[:3] for run in (frozen, tmp_path))
    assert after == before and after[0].task == "a"  # Its images were in memory.
    assert dvn.plan(tmp_path, "100%", "a") == dvn.plan(frozen, "100%", "a")
    assert "Not measured" not in (tmp_path / "report.html").read_text()


def test_replacing_again_and_again_holds_out_a_fifth(weights, tmp_path):
    def tasks(count):
        return {
            name: toys.source(tmp_path / f"{name}{count}.npz", count=count, seed=seed)
            for seed, name in enumerate("ab")
        }

    dvn.train(tasks(50), tmp_path / "50", pretrained=weights, layout=shallow(2, [1]), **SIZE)
    for before, count in [(50, 60), (60, 70)]:
        dvn.extend(tmp_path / str(before), tasks(count), tmp_path / str(count), replace=True)
    assert [entry.held_out for entry in runs.read_record(tmp_path / "70").data.values()] == [14, 14]


def test_a_full_cache_is_named(weights, tmp_path, monkeypatch):
    data = {"a": dvn.load_data(TASKS["a"], image_shape=(16, 16, 3))}
    monkeypatch.setattr(cache, "scratch_file", functools.partial(Path("/dev/full").open, "wb", 0))
    with pytest.raises(dvn.DvnError, match=r"cannot write to the cache.*disk is full"):
        dvn.train(data, tmp_path, pretrained=weights, layout=shallow(1, [1]))


def test_a_solved_phase_fits_heads_to_any_backbone(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "MIN_IMAGES", 1)

    def probe(tasks, units):
        return dvn.Plan(dvn.Layout([[[1]]]), [dvn.Phase("probe", [1], solved=True)])

    (row,) = dvn.train({"a": TASKS["a"]}, tmp_path, backbone=toys.tiny(), method=probe)
    assert row["accuracy"] == 1


def test_fit_trains_the_heads_alone(weights):
    net = dvn.VirtualNetwork([dvn.Task("a", 2, (8, 8, 1))], pretrained=weights)
    assert {weight.name[:4] for weight in net.trainable_weights} == {"head"}
    net.compile("adam")
    losses = [net.train_on_batch({"a": TASKS["a"]}, return_dict=True)["loss"] for _ in range(4)]
    assert losses[-1] < losses[0]


def test_mistakes_are_refused_before_anything_is_written(frozen, weights, tmp_path):
    run, new = tmp_path / "run", {"c": TASKS["a"]}
    normed = Steps(4, 3)
    normed.mean(normed.norm())
    own = type(parse_backbone("mobilenetv2"))("own", normed, exits=(1,))
    with pytest.raises(dvn.DvnError, match="from_pixels"):
        dvn.VirtualNetwork([dvn.Task("a", 2, (8, 8, 1))], own)
    for options, message in [
        ({"backbone": "mobilenetv2"}, "give pretrained=mobilenetv2"),
        ({"method": "exits"}, "needs a pretrained trunk"),
        ({"tune": "always"}, "is for the method exits"),
        ({"tune": "yes"}, "auto, never or always"),
        ({"pretrained": weights, "method": "dvn"}, "method must be exits"),
        ({"pretrained": weights, "units": 9}, "units must be from 1 to 8"),
        ({"pretrained": weights, "callbacks": [keras.callbacks.History()]}, "take none"),
    ]:
        with pytest.raises(dvn.DvnError, match=message):
            dvn.train(TASKS, run, **SIZE | options)
    for tasks, options, message in [
        (TASKS, {}, "--replace"),
        (new, {"replace": True}, "replace needs a task that the model has"),
        (new, {"method": "lwf"}, "method must be exits"),
        ({}, {"drop": "z"}, 'must be "a" or "b"'),
        ({}, {"drop": ["a", "b"]}, "at least one task"),
        (TASKS, {"drop": "a", "replace": True}, "both given and dropped"),
    ]:
        with pytest.raises(dvn.DvnError, match=message):
            dvn.extend(frozen, tasks, run, **options)
    paper = dvn.VirtualNetwork([dvn.Task(name, 2, (8, 8, 1)) for name in "ab"], toys.BACKBONE)
    with pytest.raises(dvn.DvnError, match="none can leave"):
        dvn.extend(paper, {}, run, drop="a")
    assert not run.exists()
