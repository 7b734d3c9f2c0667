"""A new kind of answer is two new files, and no change to any other."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dvn_tf
from tests.pretrained.timm_reference import write_seeded


@pytest.mark.slow
def test_a_target_of_two_files_trains_tunes_plans_reports_and_exports(tmp_path):
    package = shutil.copytree(Path(dvn_tf.__file__).parent, tmp_path / "dvn_tf")
    shutil.copytree(Path(__file__).parent / "point", package, dirs_exist_ok=True)
    write_seeded(tmp_path / "weights")
    command = [sys.executable, shutil.move(package / "job.py", tmp_path)]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = json.loads((tmp_path / "found.json").read_text())
    distance = found["train"]["distance"]
    assert distance < 15 and found["plan"]["near"] > 0.9  # Guessing is off by 76.
    assert found["predict"]["place"] == pytest.approx(found["truth"], abs=20)
    for name, tolerance in {"onnx": 0.01, "bundle": 0.01, "micro": 3}.items():
        assert found[name]["distance"] == pytest.approx(distance, abs=tolerance)
    assert "DVN_TARGET_NUMBER, DVN_TARGET_POINT\n" in (tmp_path / "micro/all.h").read_text()
    assert found["status"] == 0 and f"{distance:.2f}" in done.stdout
    assert f"{distance:.2f}" in (tmp_path / "run/report.html").read_text()
