"""`micro` files, on TFLite Micro, in Vela, and through the C compilers."""

import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from ai_edge_litert.interpreter import Interpreter

import dvn_tf as dvn
from dvn_tf.runtime.footprint import estimate_footprint
from experiments.benchmarks import micro_engine
from tests.export.networks import labelled, network, pixels, softmax, write_run
from tests.export.test_placing import contents
from tests.pretrained.timm_reference import write_seeded

needs_engine = pytest.mark.skipif(
    micro_engine.VARIABLE not in os.environ,
    reason=f"run `make micro`, and set {micro_engine.VARIABLE}=.venv/micro",
)
LABELS = ['a "b" \\ */ ??/', "猫1", "line\nbreak"]


def pretrained(folder, architecture):
    tasks = [dvn.Task("標識 2", LABELS, (64, 48, 3)), dvn.Task("b", 4, (64, 48, 3))]
    layout, rng = dvn.Layout.by_depth(2, [2, 6]), np.random.default_rng(0)
    net = dvn.VirtualNetwork(tasks, layout=layout, pretrained=write_seeded(folder, architecture))
    for pair in layout.pairs():
        features = net.features(pixels(tasks[0], 20), *pair).numpy()
        kernel = rng.normal(0, 0.1, (features.shape[1], tasks[pair[0] - 1].target.size))
        kernel /= features.std(0)[:, None] + features.std(0).mean() + 0.05 * np.abs(features).mean()
        net.body.head.assign(*pair, [kernel, -features.mean(0) @ kernel])
    return net


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    return pretrained(tmp_path_factory.mktemp("weights"), "mobilenetv4_conv_small")


@pytest.fixture(scope="module")
def exported(net, tmp_path_factory):
    folder = tmp_path_factory.mktemp("micro")
    return folder, dvn.export_model(net, folder, "micro", data=labelled(net))


def test_the_file_is_all_integers_with_an_output_for_each_task(exported):
    engine = Interpreter(exported[1][0]["path"])
    assert {t["dtype"] for t in engine.get_tensor_details()} <= {np.int8, np.int32}
    [given] = engine.get_input_details()
    assert (given["shape_signature"].tolist(), given["quantization"]) == ([1, 64, 48, 3], (1, -128))
    assert [output["name"] for output in engine.get_output_details()] == ["標識 2", "b"]


@needs_engine
@pytest.mark.parametrize("kind", ["mobilenetv4", "efficientnet_b0", "exits", "wide", "classic"])
def test_it_runs_on_tflite_micro_in_its_arena_and_wholly_on_an_npu(tmp_path, net, exported, kind):
    rows = exported[1]
    if kind != "mobilenetv4":
        net = pretrained(tmp_path / "weights", kind) if "_" in kind else network(kind)
        task = 1 if kind == "classic" else None
        rows = dvn.export_model(net, tmp_path / "out", "micro", task=task, data=labelled(net))
    path, arena, images = rows[0]["path"], rows[0]["ram_bytes"], pixels(net.tasks[0], 6)
    outputs, used = micro_engine.run_micro(path, images, len(rows), arena)
    for row, found in zip(rows, outputs, strict=True):
        wanted = softmax(net(images, row["task"], row["level"]))
        assert np.abs((found + 128.0) / 256 - wanted).mean() < 0.3 * wanted.std(0).mean() + 0.004
    assert used <= arena < 1.1 * used
    assert micro_engine.compile_with_vela(path).cpu_operators == 0
    estimate = estimate_footprint(net.architecture, {row["task"]: row["level"] for row in rows})
    assert estimate == pytest.approx((rows[0]["bytes"], used), rel=0.1)


MAIN = r"""
#include <stdio.h>
#include "all.h"
int main(void) {
  printf("%d %d %d|", DVN_ARENA_BYTES, DVN_INPUT_WIDTH, (int)((size_t)dvn_model % 16));
  printf("%s %g %d|", dvn_tasks[0].name, 1 / dvn_tasks[0].scale, dvn_tasks[0].zero_point);
  for (int n = 0; n < dvn_tasks[0].label_count; n++) printf("%s|", dvn_tasks[0].labels[n]);
  return fwrite(dvn_model, 1, DVN_MODEL_BYTES, stdout) != DVN_MODEL_BYTES;
}
"""


@pytest.mark.skipif(not shutil.which("gcc"), reason="there is no gcc")
def test_the_c_files_hold_the_same_bytes_and_the_labels(exported, tmp_path):
    folder, rows = exported
    (tmp_path / "main.c").write_text(MAIN)
    command = ["gcc", "-std=c99", "-I", folder, tmp_path / "main.c", folder / "all.c"]
    subprocess.run([*command, "-o", tmp_path / "main"], check=True)
    text = "|".join([f"{rows[0]['ram_bytes']} 48 0", "標識 2 256 -128", *LABELS, ""])
    printed = subprocess.check_output(tmp_path / "main")
    assert printed == text.encode() + (folder / "all.tflite").read_bytes()


@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="install gcc-arm-none-eabi")
@pytest.mark.parametrize("language", ["c", "c++"])
def test_arms_compiler_puts_the_model_in_flash(exported, tmp_path, language):
    folder, rows = exported
    flags = ["-mcpu=cortex-m55", "-Wall", "-Wextra", "-Wpedantic", "-Werror", "-x", language, "-c"]
    subprocess.run(
        ["arm-none-eabi-gcc", *flags, folder / "all.c", "-o", tmp_path / "o"], check=True
    )
    sizes = subprocess.check_output(["arm-none-eabi-size", tmp_path / "o"], text=True)
    flash, *ram = map(int, sizes.splitlines()[1].split()[:3])
    assert 0 <= flash - rows[0]["bytes"] < 300 and ram == [0, 0]


def test_the_limits_choose_the_levels(net, exported, tmp_path):
    accuracies = {(task.name, level): 0.4 * level for task in net.tasks for level in (1, 2)}
    run, top = write_run(tmp_path / "run", net, accuracies), exported[1][0]

    def export(**limits):
        rows = dvn.export_model(run, tmp_path / "out", "micro", data=labelled(net), **limits)
        return sorted(row["level"] for row in rows), rows[0]

    assert export(budget=top["bytes"], ram=top["ram_bytes"])[0] == [2, 2]
    levels, row = export(budget=top["bytes"] // 2)
    assert levels == [1, 1] and row["bytes"] <= top["bytes"] // 2
    levels, row = export(ram=top["ram_bytes"] - 1)
    assert levels != [2, 2] and row["ram_bytes"] < top["ram_bytes"]


def test_if_nothing_fits_it_names_an_image_size_that_does(net, tmp_path):
    with pytest.raises(dvn.DvnError, match="nothing fits in 30,000 bytes of RAM") as caught:
        dvn.export_model(net, tmp_path, "micro", data=labelled(net), ram="30kB")
    width, height = map(int, re.findall(r"with --image_size=(\d+)x(\d+)", str(caught.value))[0])
    tasks = [dvn.Task(task.name, task.classes, (height, width, 3)) for task in net.tasks]
    small = dvn.VirtualNetwork(tasks, net.architecture.backbone, net.layout, seed=0)
    rows = dvn.export_model(small, tmp_path, "micro", data=labelled(small), ram="30kB")
    assert rows[0]["ram_bytes"] <= 30_000


def test_or_a_level_or_a_backbone(net, tmp_path):
    with pytest.raises(dvn.DvnError, match="would fit: --level=1"):
        dvn.export_model(net, tmp_path, "micro", data=labelled(net), level=2, budget="60kB")
    wide = network("wide")
    with pytest.raises(dvn.DvnError, match="--pretrained=mobilenet"):
        dvn.export_model(wide, tmp_path, "micro", data=labelled(wide), budget="200kB")
    with pytest.raises(dvn.DvnError, match="No image size or backbone"):
        dvn.export_model(wide, tmp_path, "micro", data=labelled(wide), budget="2kB")
    assert not contents(tmp_path)


def test_c_files_go_with_their_model_and_a_users_are_kept(net, exported, tmp_path):
    out = shutil.copytree(exported[0], tmp_path / "out")
    options = {"quantize": "int8", "data": labelled(net), "together": True, "level": 1}
    with pytest.raises(dvn.DvnError, match="int8 micro, and would become int8 litert"):
        dvn.export_model(net, out, "litert", **options)
    (out / "all.c").write_text("mine")
    with pytest.raises(dvn.DvnError, match=r"all\.c is in the way"):
        dvn.export_model(net, out, "micro", data=labelled(net), replace=True)
    dvn.export_model(net, out, "litert", replace=True, **options)
    assert sorted(path.name for path in out.glob("all.*")) == ["all.c", "all.tflite"]
