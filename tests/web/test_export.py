"""What `--format=web` writes, and what it refuses."""

import shutil

import pytest

import dvn_tf as dvn
from dvn_tf.export.web import ENGINE_VARIABLE
from tests.web.networks import three_tasks


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_page_replaces_an_earlier_one_but_no_edit(site, tmp_path):
    out = shutil.copytree(site, tmp_path / "site")
    rows = dvn.export_model(three_tasks(), out, "web", level=1)
    assert {(row["level"], row["path"]) for row in rows} == {(1, str(out / "all.onnx"))}
    assert (out / "model.json").read_bytes() != (site / "model.json").read_bytes()

    (out / "style.css").write_text("body { color: red }")
    before = contents(out)
    with pytest.raises(dvn.DvnError, match=r"style\.css is in the way: it has been edited"):
        dvn.export_model(three_tasks(), out, "web")
    assert contents(out) == before


@pytest.mark.parametrize("name", ["index.html", "model.json", "checksums.json"])
def test_a_file_of_the_users_is_kept(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(dvn.DvnError, match=f"{name} is in the way: it is no part"):
        dvn.export_model(three_tasks(), tmp_path, "web")
    assert contents(tmp_path) == {tmp_path / name: b"{}"}


def test_a_batch_that_the_page_cannot_feed_is_refused(tmp_path):
    with pytest.raises(dvn.DvnError, match="one photo at a time"):
        dvn.export_model(three_tasks(), tmp_path, "web", batch_size=4)


def test_a_task_cannot_take_a_files_place(tmp_path):
    net = dvn.VirtualNetwork([dvn.Task("Page.js", 2, (8, 8, 1))], "wrn-8-1")
    with pytest.raises(dvn.DvnError, match=r'the name of task "Page\.js"'):
        dvn.export_model(net, tmp_path, "web")


def test_each_way_of_lacking_the_engine_is_named(tmp_path, monkeypatch):
    def refused(cause):
        with pytest.raises(dvn.DvnError, match=f"{cause}.*npm pack onnxruntime-web@"):
            dvn.export_model(three_tasks(), tmp_path / "site", "web")
        assert not (tmp_path / "site").exists()

    monkeypatch.delenv(ENGINE_VARIABLE, raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    refused("npm is not on the PATH")
    (tmp_path / "npm").write_text("#!/bin/sh\necho no network >&2\nexit 1\n")
    (tmp_path / "npm").chmod(0o755)
    refused(r"npm could not get it \(no network\)")
    for wrong in ("npm", "absent.tgz"):
        monkeypatch.setenv(ENGINE_VARIABLE, str(tmp_path / wrong))
        refused(f"{wrong} is not the archive")
