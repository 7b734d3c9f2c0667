"""examples/browser in Chromium, on files from `--together`."""

import functools
import http.server
import threading

import numpy as np
import pytest
from PIL import Image
from selenium.webdriver.support.wait import WebDriverWait

import dvn_tf as dvn
from tests.export.networks import ROOT, network, pixels

EXAMPLE = ROOT / "examples/browser"
pytestmark = pytest.mark.skipif(
    not (EXAMPLE / "node_modules").exists(), reason="needs `npm install` in examples/browser"
)


@pytest.fixture
def page(tmp_path):
    """The address of the example, with `tmp_path/model` as its model."""
    for path in EXAMPLE.iterdir():
        if path.name != "model":
            (tmp_path / path.name).symlink_to(path)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def wait_for(browser, text):
    status = browser.find_element("id", "status")
    WebDriverWait(browser, 60, 0.05).until(lambda _: text in status.text, f"no {text!r}")


def table(browser):
    rows = browser.find_elements("css selector", "tbody tr")
    return [[cell.text for cell in row.find_elements("tag name", "td")] for row in rows]


@pytest.mark.parametrize(("kind", "task"), [("exits", None), ("paper", "pets")])
def test_the_page_gives_the_networks_answers(browser, page, tmp_path, kind, task):
    net = network(kind)
    dvn.export_model(net, tmp_path / "model", "onnx", together=True, task=task)
    height, width, _ = net.tasks[0].image_shape
    # Stored on its side, and too wide: the page must turn it and crop it.
    photo = Image.fromarray(pixels(dvn.Task("photo", 2, (width + 6, height, 3)))[0])
    (exif := Image.Exif())[0x0112] = 6
    photo.save(tmp_path / "photo.jpg", exif=exif, quality=100, subsampling=0)
    wanted = dvn.predict(net, tmp_path / "photo.jpg", task)

    browser.get(page)
    wait_for(browser, "Choose a photo")
    browser.find_element("id", "photo").send_keys(str(tmp_path / "photo.jpg"))
    wait_for(browser, "photo.jpg took")
    for (name, label, percent), row in zip(table(browser), wanted, strict=True):
        assert (name, label) == (row["task"], row["label"].replace("\n", "\\n"))
        np.testing.assert_allclose(
            float(percent[:-1]), 100 * max(row["probabilities"].values()), atol=0.3
        )

    browser.find_element("id", "least").clear()
    browser.find_element("id", "least").send_keys("100")
    assert {label for _, label, _ in table(browser)} == {"I don't know"}
    browser.find_element("id", "photo").send_keys(str(EXAMPLE / "package.json"))
    wait_for(browser, "Cannot read package.json")
    assert not table(browser)


def test_a_missing_model_is_named(browser, page):
    browser.get(page)
    wait_for(browser, "dvn export MODEL --format=onnx --together")
