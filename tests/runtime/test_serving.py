import concurrent.futures
import json
import shutil
import sys
import threading

import numpy as np
import pytest

from dvn_tf import DvnError, info
from dvn_tf.export.writing import export_model
from dvn_tf.runtime import Runtime
from dvn_tf.runtime.bundle import Bundle
from dvn_tf.runtime.engine import Engines
from dvn_tf.storage.formats import BUNDLE_FORMAT
from tests.export.networks import levels, network, pixels, python, softmax


@pytest.fixture(scope="module")
def bundles(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bundles")
    for kind in ("paper", "odd", "classic", "wide", "exits"):
        export_model(network(kind), folder / kind, "bundle")
    return folder


@pytest.fixture
def copy(bundles, tmp_path):
    return shutil.copytree(bundles / "wide", tmp_path / "copy")


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("kind", ["paper", "odd", "classic", "wide", "exits"])
def test_every_level_gives_the_networks_probabilities(bundles, kind, dense):
    net = network(kind)
    with Runtime(bundles / kind, dense=dense) as runtime:
        for task, level in levels(net):
            assert runtime.activate({task.name: level}) == {task.name: level}
            assert runtime.resident_bytes == net.cost(task.name, level).bytes
            images = pixels(task, 11)
            wanted = softmax(net(images, task.name, level))
            np.testing.assert_allclose(runtime.predict(task.name, images), wanted, atol=1e-5)
            assert runtime.predict(task.name, []).shape == (0, len(task.classes))


@pytest.mark.parametrize("kind", ["paper", "odd"])
def test_predict_all_gives_every_active_task_its_own_answers(bundles, kind):
    photos = np.random.default_rng(0).integers(0, 256, (35, 20, 30, 3), np.uint8)
    with Runtime(bundles / kind) as runtime:
        with pytest.raises(DvnError, match="no task is active"):
            runtime.predict_all(photos)
        runtime.activate({"signs": None, "pets": 1})
        found = runtime.predict_all(iter(photos))
        assert list(found) == ["signs", "pets"]
        for task, probabilities in found.items():
            np.testing.assert_array_equal(probabilities, runtime.predict(task, photos))
        assert runtime.predict_all([])["pets"].shape == (0, 3)


def test_tasks_on_the_same_units_share_one_session(bundles):
    engines = Engines(Bundle(bundles / "wide"))
    for level, shared in ((1, False), (2, True)):
        a, b = (engines.load(task, level, dense=False).stages[1] for task in "ab")
        assert (a.session() is b.session()) == shared


def test_a_bundle_of_chosen_tasks_and_levels_holds_no_others(tmp_path):
    net = network("wide")
    export_model(net, tmp_path, "bundle", task="b", level=1)
    assert (tmp_path / "weights.bin").stat().st_size < 1.01 * net.cost("b", 1).bytes
    assert [(row["task"], row["level"]) for row in info(tmp_path)] == [("b", 1)]
    with Runtime(tmp_path) as runtime:
        assert runtime.activate() == {"b": 1}
        images = pixels(net.tasks[1])
        wanted = softmax(net(images, "b", 1))
        np.testing.assert_allclose(runtime.predict("b", images), wanted, atol=1e-5)
        for absent in ({"a": None}, {"b": 2}):
            with pytest.raises(DvnError, match="exported without"):
                runtime.activate(absent)


def test_the_bundle_holds_each_weight_once(bundles):
    weights = sum(weight.numpy().nbytes for weight in network("wide").trainable_weights)
    assert 1 <= sum(file.stat().st_size for file in (bundles / "wide").iterdir()) / weights < 1.01


def test_the_budget_decides_the_levels_and_the_mode(bundles):
    runtime = Runtime(bundles / "wide")
    assert runtime.activate() == {"a": 2, "b": 2}
    assert runtime.dense_tasks == ()
    for budget, level, dense in [("600%", 2, "ab"), ("550%", 2, "a"), ("60%", 1, "")]:
        assert runtime.set_budget(budget) == {"a": level, "b": level}
        assert runtime.dense_tasks == tuple(dense)
        assert runtime.resident_bytes <= runtime.budget
    assert runtime.activate("b", budget="30%") == {"b": 1}
    assert runtime.activate([]) == {}
    assert Runtime(bundles / "wide", dense=True).activate() == {"a": 1, "b": 1}


def test_a_change_that_fails_changes_nothing(bundles):
    runtime = Runtime(bundles / "wide", "60%")
    runtime.activate("a")
    before = runtime.levels, runtime.budget
    with pytest.raises(DvnError, match=f"{network('wide').cost('a', 1).bytes:,} bytes"):
        runtime.set_budget("1kB")
    with pytest.raises(DvnError, match="the quickest"):
        runtime.activate(max_milliseconds=1e-9)
    assert (runtime.levels, runtime.budget) == before
    with pytest.raises(DvnError, match='"b" is not active'):
        runtime.predict("b", np.zeros((8, 8, 3), np.uint8))
    runtime.close()
    with pytest.raises(DvnError, match="closed"):
        runtime.predict("a", np.zeros((8, 8, 3), np.uint8))


def test_threads_predict_while_the_budget_changes(bundles):
    net, runtime, stop = network("paper"), Runtime(bundles / "paper"), threading.Event()
    runtime.activate()

    def predict(task, answers):
        seen = set()
        while not stop.is_set():
            given = runtime.predict(task.name, pixels(task, 20))
            [level] = [at for at in (1, 2) if np.allclose(given, answers[at], atol=1e-5)]
            seen.add(level)
        return seen

    jobs = [(t, {at: softmax(net(pixels(t, 20), t.name, at)) for at in (1, 2)}) for t in net.tasks]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        futures = [pool.submit(predict, *job) for job in jobs * 2]
        try:
            for budget in ["60%", "100%", "600%"] * 5:
                runtime.set_budget(budget)
        finally:
            stop.set()
    assert set().union(*(future.result() for future in futures)) == {1, 2}


MEMORY = """
import json, sys
import numpy as np, psutil
from dvn_tf.runtime import Runtime
runtime, process, seen = Runtime(sys.argv[1]), psutil.Process(), []
for tasks, budget in [("a", "30%"), ("ab", "100%"), ("ab", "600%"), ("a", "30%")]:
    for task in runtime.activate(list(tasks), budget=budget):
        runtime.predict(task, np.zeros((8, 8, 3), np.uint8))
    seen.append(process.memory_info().rss)
    assert not any(m.path.endswith("weights.bin") for m in process.memory_maps())
assert not {"tensorflow", "keras", "onnx", "rich", "absl"} & set(sys.modules)
print(json.dumps(seen))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's mappings")
def test_the_system_sees_shared_blocks_once_and_gets_memory_back(bundles):
    low, shared, dense, again = json.loads(python("-c", MEMORY, bundles / "wide").stdout)
    level_1, level_2 = (network("wide").cost("a", level).bytes for level in (1, 2))
    step = level_2 - level_1
    assert shared - again == pytest.approx(step, rel=0.35)
    assert dense - again > 1.5 * step
    assert again - low < step


@pytest.mark.parametrize("name", ["manifest.json", "weights.bin", "graphs.zip"])
@pytest.mark.parametrize("damage", ["flip", "cut", "delete"])
def test_a_damaged_bundle_is_refused_by_name(copy, name, damage):
    content = bytearray((copy / name).read_bytes())
    content[len(content) // 2] ^= 1
    (copy / name).write_bytes(content if damage == "flip" else content[:100])
    if damage == "delete":
        (copy / name).unlink()
    with pytest.raises(DvnError, match=f"copy is damaged: .*{name}"):
        Runtime(copy)


def test_a_newer_bundle_and_another_folder_are_refused(copy, tmp_path):
    (copy / "manifest.json").write_text(json.dumps({"format_version": BUNDLE_FORMAT + 1}))
    with pytest.raises(DvnError, match=r"copy.*newer"):
        Runtime(copy)
    with pytest.raises(DvnError, match="--format=bundle"):
        Runtime(tmp_path)


def test_a_new_export_does_not_disturb_a_running_runtime(copy):
    net, runtime = network("wide"), Runtime(copy)
    export_model(network("paper"), copy, "bundle")
    runtime.activate()
    images = pixels(net.tasks[0])
    np.testing.assert_allclose(runtime.predict("a", images), softmax(net(images, "a")), atol=1e-5)
