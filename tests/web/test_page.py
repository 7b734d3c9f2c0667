"""The exported page in Chromium, which is offline and has a fake camera."""

import base64
import itertools
import re
import shutil

import numpy as np
import pytest
from PIL import Image, ImageCms
from selenium.webdriver import Keys
from selenium.webdriver.support.wait import WebDriverWait

import dvn_tf as dvn
from dvn_tf.spec.preprocessing import Preprocessing
from experiments.benchmarks.platforms import chromium, save_as_camera, served
from tests.export.networks import ROOT
from tests.photos import RESIZES, TWELVE_MEGAPIXELS, picture, pillows_pixels
from tests.web.networks import three_tasks

pytestmark = pytest.mark.skipif(
    not (shutil.which("chromium") and shutil.which("chromedriver")),
    reason="needs chromium and chromedriver on the PATH",
)
RED = (220, 40, 30)
SCENES = [np.asarray(picture((320, 240)).convert("L")), np.zeros((240, 320), np.uint8)]
MARKUP = ["<img src=x onerror=alert(1)>", "</script>&amp;", "W" * 200]
CARDS = """
return [...document.querySelectorAll("article")].map((card) =>
    ["h2", "strong", ".answer span"].map((query) => card.querySelector(query).textContent));
"""
DROP = """
const dataTransfer = new DataTransfer();
const bytes = Uint8Array.from(atob(arguments[0]), (letter) => letter.charCodeAt(0));
dataTransfer.items.add(new File([bytes], "a"));
document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
"""
FIT = """
const { fit, values } = await import("./pixels.js");
const photo = await createImageBitmap(await (await fetch(arguments[0])).blob());
return [...values(fit(photo, arguments[1]), arguments[1].channels)];
"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    """Its camera shows each of `SCENES` in turn."""
    film = tmp_path_factory.mktemp("camera") / "film.y4m"
    with film.open("wb") as frames:
        frames.write(b"YUV4MPEG2 W320 H240 F30:1 Ip A1:1 C420jpeg\n")
        for scene in np.repeat(SCENES, 10, axis=0):
            luma = np.rint(16 + scene / 255 * 219).astype(np.uint8)  # Video's range is narrower.
            frames.write(b"FRAME\n" + luma.tobytes() + b"\x80" * (luma.size // 2))
    flags = "use-fake-device-for-media-stream", f"use-file-for-fake-video-capture={film}"
    with chromium(*flags) as opened:
        screen = {"width": 360, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        opened.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        yield opened


@pytest.fixture
def address(tmp_path):
    with served(tmp_path) as root:
        yield f"{root}site/"


@pytest.fixture
def page(browser, site, tmp_path, address):
    """The browser, on the page. Photos in `tmp_path` are at `../`."""
    (tmp_path / "site").symlink_to(site)
    browser.get_log("browser")
    browser.get(address)
    wait_for(browser, "ready")
    return browser


def until(browser, condition, what):
    WebDriverWait(browser, 30, 0.02).until(lambda _: condition(), what)


def wait_for(browser, text):
    until(browser, lambda: text in browser.find_element("id", "status").text, f"no {text!r}")


def choose(browser, photo):
    browser.find_element("id", "photo").send_keys(str(photo))


def shows(browser, rows, points=0.2):
    """Whether the cards have these rows of `dvn.predict`."""
    return all(
        (task, label) == (row["task"], row["label"])
        and abs(float(percent[:-1]) - 100 * row["probabilities"][label]) <= points
        for (task, label, percent), row in zip(browser.execute_script(CARDS), rows, strict=True)
    )


def red_and_blue_swapped():
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    return profile.replace(b"rXYZ", b"____").replace(b"bXYZ", b"rXYZ").replace(b"____", b"bXYZ")


def set_camera_permission(browser, setting):
    permission = {"permission": {"name": "camera"}, "setting": setting}
    browser.execute_cdp_cmd("Browser.setPermission", permission)


def test_a_chosen_or_dropped_photo_gets_the_answers_of_predict(page, tmp_path, address):
    large = save_as_camera(picture(TWELVE_MEGAPIXELS), tmp_path / "large.jpg", 6)
    choose(page, large)
    wait_for(page, "answers for large.jpg")
    assert shows(page, dvn.predict(three_tasks(), large))

    Image.new("RGB", (40, 30), RED).save(small := tmp_path / "small.png")
    assert not shows(page, dvn.predict(three_tasks(), small))
    page.execute_script(DROP, base64.b64encode(small.read_bytes()).decode())
    wait_for(page, "answers for a.")
    assert shows(page, dvn.predict(three_tasks(), small))
    last = page.find_elements("tag name", "article")[-1].rect
    assert last["y"] + last["height"] <= 800, "a phone shows three tasks without scrolling"

    page.find_element("tag name", "summary").click()
    page.find_element("id", "least").send_keys(Keys.END)
    assert {label for _, label, _ in page.execute_script(CARDS)} == {"I don't know"}

    (tmp_path / "notes.jpg").write_text("no photo")
    choose(page, tmp_path / "notes.jpg")
    wait_for(page, "Cannot read notes.jpg: it is damaged")
    assert {label for _, label, _ in page.execute_script(CARDS)} == {"No answer yet"}
    loaded = page.execute_script("return performance.getEntriesByType('resource').map(r => r.name)")
    assert loaded and all(url.startswith(address) for url in loaded)
    assert not page.get_log("browser")


def test_the_answers_follow_the_camera_until_it_is_stopped(page):
    set_camera_permission(page, "denied")
    page.find_element("id", "camera").click()
    wait_for(page, "Cannot use the camera. Allow this page")

    set_camera_permission(page, "granted")
    page.find_element("id", "camera").click()
    first, second = (dvn.predict(three_tasks(), scene) for scene in SCENES)
    for wanted, other in ((first, second), (second, first), (first, second)):
        until(page, lambda a=wanted, b=other: shows(page, a, 1) and not shows(page, b, 1), "scene")
    page.execute_script("window.track = document.querySelector('video').srcObject.getTracks()[0]")
    page.find_element("id", "camera").click()
    assert page.execute_script("return track.readyState") == "ended"
    assert {label for _, label, _ in page.execute_script(CARDS)} == {"No answer yet"}


def test_the_manuals_code_runs(page, tmp_path):
    [code] = re.findall(r"^```js\n(.*?)^```", (ROOT / "docs/web.md").read_text(), re.DOTALL | re.M)
    rows = dvn.predict(three_tasks(), save_as_camera(picture((60, 40)), tmp_path / "a.jpg", 3))
    lines = page.execute_script(
        f"const photo = await (await fetch('../a.jpg')).blob(); {code} return lines"
    )
    assert lines == [
        f"{r['task']}: {r['label']} {r['probabilities'][r['label']]:.2f}" for r in rows
    ]


def test_the_pixels_are_pillows_exactly(page, tmp_path):
    photos = [
        save_as_camera(picture(size), tmp_path / f"{size[0]}-{turn}.jpg", turn)
        for size, turns in (((301, 203), range(1, 9)), ((13, 21), [1]), ((1500, 1001), [8]))
        for turn in turns
    ]
    for photo, shape, resize in itertools.product(photos, [(24, 37, 3), (31, 16, 1)], RESIZES):
        given = dict(zip(("height", "width", "channels"), shape, strict=True), resize=resize)
        found = np.reshape(page.execute_script(FIT, f"../{photo.name}", given), shape)
        wanted = pillows_pixels(photo, shape, resize)
        np.testing.assert_array_equal(found, wanted, f"{photo.name}, {given}")


def test_profiles_transparency_and_depth_follow_each_task(page, tmp_path):
    colours = Image.new("RGB", (40, 30), RED)
    colours.save(tmp_path / "profile.png", icc_profile=red_and_blue_swapped())
    colours.putalpha(Image.linear_gradient("L").resize(colours.size))
    colours.save(tmp_path / "drawing.png")
    for name in ("profile.png", "drawing.png"):
        choose(page, tmp_path / name)
        wait_for(page, f"answers for {name}")
        assert shows(page, dvn.predict(three_tasks(), tmp_path / name)), name

    Image.fromarray(np.full((8, 8), 4000, np.uint16)).save(tmp_path / "deep.png")
    choose(page, tmp_path / "deep.png")
    wait_for(
        page, "it has 16 bits, and a browser cannot scale those to the task's range of 0 to 4095"
    )


def test_several_labels_and_a_number_get_the_answers_of_predict(browser, site, tmp_path, address):
    tasks = [
        dvn.Task("spots", list("abcdef"), (8, 8, 3), target="labels"),
        dvn.Task("severity", 1, (8, 8, 3), target="number"),
    ]
    net = dvn.VirtualNetwork(tasks, "wrn-8-1", seed=0)
    dvn.export_model(net, tmp_path / "site", "web")
    photo = save_as_camera(picture((60, 40)), tmp_path / "leaf.jpg", 1)
    spots, severity = dvn.predict(net, photo)
    assert 0 < len(spots["labels"]) < 6
    browser.get(address)
    wait_for(browser, "ready")
    choose(browser, photo)
    wait_for(browser, "answers for leaf.jpg")
    [_, labels, _], [_, value, _] = browser.execute_script(CARDS)
    assert labels == ", ".join(spots["labels"])
    assert float(value) == pytest.approx(severity["value"], rel=1e-3)


def test_each_kind_of_task_turns_an_unrelated_photo_away(browser, site, tmp_path, address):
    kinds = {"far": ("class", 2), "labels": ("labels", 2), "number": ("number", 1)}
    tasks = [
        dvn.Task(name, size, (8, 8, 3), target=target, detects_unknown=True)
        for name, (target, size) in (kinds | {"near": ("class", 2)}).items()
    ]
    net = dvn.VirtualNetwork(tasks, "wrn-8-1", dvn.Layout([[[1]]] * 4), seed=0)
    for task in (1, 2, 3):  # Every photo then lies at twice the threshold.
        bias = net.body.detector.views(task, 1)[-1]
        bias.assign(np.full(bias.shape, -2.0))
    dvn.export_model(net, tmp_path / "site", "web")
    photo = save_as_camera(picture((60, 40)), tmp_path / "a.jpg", 1)
    browser.get(address)
    wait_for(browser, "ready")
    choose(browser, photo)
    wait_for(browser, "answers for a.jpg")
    (near,) = dvn.predict(net, photo, "near")
    assert [text for _, text, _ in browser.execute_script(CARDS)] == [
        *["Unrelated photo"] * 3,
        near["label"],
    ]


def test_names_stay_text_and_fit_a_phone(browser, site, tmp_path, address):
    task = dvn.Task("標識 2", MARKUP, (9, 13, 1), preprocessing=Preprocessing(resize="crop"))
    net = dvn.VirtualNetwork([task], "wrn-8-1", seed=0)
    dvn.export_model(net, tmp_path / "site", "web")
    photo = save_as_camera(picture((60, 40)), tmp_path / "<b>.jpg", 1)
    browser.get(address)
    wait_for(browser, "ready")
    choose(browser, photo)
    wait_for(browser, "answers for <b>.jpg")
    assert shows(browser, dvn.predict(net, photo))
    assert {name.text for name in browser.find_elements("class name", "name")} == set(MARKUP)
    assert not browser.find_elements("css selector", "img, b")
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 360


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("onnxruntime.js", None, "Cannot load the inference engine, onnxruntime.js"),
        ("onnxruntime.wasm", None, "Cannot load the inference engine, onnxruntime.wasm"),
        ("all.onnx", None, "Cannot load the model, all.onnx"),
        ("all.onnx", "another", "all.onnx is not the model that model.json describes"),
    ],
)
def test_a_missing_or_foreign_file_is_named(browser, site, tmp_path, address, name, content, cause):
    (shutil.copytree(site, tmp_path / "site") / name).unlink()
    if content:
        (tmp_path / "site" / name).write_text(content)
    browser.get(address)
    wait_for(browser, cause)
    assert "dvn export MODEL --format=web" in browser.find_element("id", "status").text
    assert not browser.find_element("id", "camera").is_enabled()


def test_a_page_that_is_opened_as_a_file_says_how_to_serve_it(browser, site):
    browser.get((site / "index.html").as_uri())
    assert "python -m http.server" in browser.find_element("id", "status").text
