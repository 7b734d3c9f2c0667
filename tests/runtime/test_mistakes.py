import json
import os
import shutil
import tracemalloc

import numpy as np
import pytest
from PIL import Image

from dvn_tf import DvnError
from dvn_tf.runtime import Runtime
from dvn_tf.storage.manifests import manifest_checksum
from tests.runtime.scenarios import BUNDLE, IMAGE, answers


@pytest.fixture
def copy(request, tmp_path):
    version = getattr(request, "param", "v2")
    return shutil.copytree(BUNDLE.parents[1] / version / "bundle", tmp_path / "copy")


def first_stage(manifest):
    level = manifest["levels"][0]
    return level.get("stages", [level])[0]


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("how", ["cut", "same size and time"])
def test_weights_written_over_leave_the_active_levels_serving(copy, how, dense):
    (task, wanted), file = answers(), copy / "weights.bin"
    content, status = file.read_bytes(), file.stat()
    runtime = Runtime(copy, dense=dense)
    runtime.activate({task: 1})
    file.write_bytes(b"" if how == "cut" else content[::-1])
    os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))
    with pytest.raises(DvnError, match="written over"):
        runtime.activate({task: 2})
    assert runtime.levels == {task: 1}
    np.testing.assert_allclose(runtime.predict(task, IMAGE), wanted[1], atol=1e-5)
    file.write_bytes(content)
    runtime.activate({task: 2})
    np.testing.assert_allclose(runtime.predict(task, IMAGE), wanted[2], atol=1e-5)


def test_a_system_without_positional_reads(monkeypatch):
    task, wanted = answers()
    monkeypatch.delattr(os, "preadv", raising=False)
    np.testing.assert_array_equal(answers()[1][2], wanted[2], task)


@pytest.mark.parametrize(
    "edit",
    [
        lambda m: m["levels"][0].update(level=9),
        lambda m: first_stage(m).update(graph="gone"),
        lambda m: first_stage(m).update(pieces=["gone"]),
        lambda m: m["levels"][0].update(accuracy="high"),
        lambda m: next(iter(m["pieces"].values())).update(offset=10**9),
        lambda m: next(iter(m["pieces"].values())).update(bytes=3),
        lambda m: m.update(pieces=[]),
        lambda m: m.update(architecture=None),
        lambda m: m["architecture"].update(tasks=[]),
        lambda m: m.pop("sha256"),
    ],
)
@pytest.mark.parametrize("copy", ["v1", "v2"], indirect=True)
def test_a_manifest_that_is_wrong_under_a_right_checksum_is_refused(copy, edit):
    manifest = json.loads((copy / "manifest.json").read_text())
    edit(manifest)
    manifest["checksum"] = manifest_checksum(manifest)
    (copy / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(DvnError, match=r"damaged: manifest\.json"):
        Runtime(copy)


ODD = [-1, float("nan"), -(10**400), "~nobody-at-all/\0", b"x" * 9999, object(), 1j, [[None]]]
ODD += [{"a": []}, np.zeros(2), np.array(None), print]
CALLS = {
    "bundle": lambda _, odd: Runtime(odd),
    "budget": lambda runtime, odd: runtime.set_budget(odd),
    "dense": lambda _, odd: Runtime(BUNDLE, dense=odd),
    "threads": lambda _, odd: Runtime(BUNDLE, threads=odd),
    "tasks": lambda runtime, odd: runtime.activate(odd),
    "level": lambda runtime, odd: runtime.activate({1: odd}),
    "priority": lambda runtime, odd: runtime.activate(priorities={1: odd}),
    "priorities": lambda runtime, odd: runtime.activate(priorities=odd),
    "min_accuracy": lambda runtime, odd: runtime.activate(min_accuracy=odd),
    "max_milliseconds": lambda runtime, odd: runtime.activate(max_milliseconds=odd),
    "task": lambda runtime, odd: runtime.predict(odd, IMAGE),
    "images": lambda runtime, odd: runtime.predict(1, odd),
}


@pytest.mark.parametrize("argument", CALLS)
def test_a_wrong_argument_gets_a_message_and_changes_nothing(argument):
    with Runtime(BUNDLE) as runtime:
        levels = runtime.activate()
        for odd in ODD:
            with pytest.raises(DvnError):
                CALLS[argument](runtime, odd)
        assert runtime.levels == levels


def test_swapped_arguments_do_not_spell_out_the_image():
    with pytest.raises(DvnError, match=r"^.{,80}got bytes\. Check the order"):
        Runtime(BUNDLE).predict(b"\xff" * 9999, 1)


def test_memory_grows_by_the_answers_alone(tmp_path):
    Image.fromarray(IMAGE).save(path := tmp_path / "a.png")
    runtime, peaks = Runtime(BUNDLE), []
    runtime.activate(1)
    for count in (1, 100, 600):
        paths = [str(path)] * count
        tracemalloc.start()
        assert len(runtime.predict(1, paths)) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 500 * IMAGE.nbytes / 4
