"""The report as Chromium lays it out."""

import pytest

import dvn_tf as dvn
from tests.report.folders import NAMES, write_answers, write_run
from tests.report.test_number import ages
from tests.report.test_targets import leaves, parts

PHONE, DESKTOP = (375, 667), (1280, 720)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    classes = [*NAMES, *map(str, range(100 - len(NAMES)))]
    folder = tmp_path_factory.mktemp("page") / "run"
    return dvn.write_report(write_run(folder, classes, ("pets", "標識", "طقس")))


@pytest.mark.parametrize(("width", "height"), [PHONE, DESKTOP])
def test_the_page_fits_and_its_first_screen_has_every_verdict(browser, page, width, height):
    screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.get(page.as_uri())
    found = browser.execute_script(
        """
        const all = query => [...document.querySelectorAll(query)];
        all("details").forEach(details => details.open = true);
        const overflows = box => box.scrollWidth > box.clientWidth;
        return {
            sideways: [document.documentElement, ...all(".scroll:has(.wide)")].some(overflows),
            bottom: all("#summary")[0].getBoundingClientRect().bottom,
            verdicts: all(".verdict").map(verdict => verdict.innerText),
            labels: all("#task-1 .gallery span:first-child b").map(label => label.innerText),
            images: all("img").map(image => image.naturalWidth > 0),
            scripts: all("script").length,
        };
        """
    )
    assert not found["sideways"]
    assert found["bottom"] <= height
    assert found["verdicts"] == ["Ship level 2"] * 3
    assert found["labels"] == [*NAMES[:-1], "W" * 99 + "…"]
    assert found["images"] == [True] * (3 * 7 + 3 * 2)
    assert not found["scripts"]
    assert not browser.get_log("browser")


def test_the_tables_of_every_target_fit_a_phone(browser, tmp_path, drawn):
    run = write_answers(
        tmp_path / "run", [parts(detects_unknown=True), leaves(5, 4), ages(0.123, 0.1)]
    )
    screen = {"width": PHONE[0], "height": PHONE[1], "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.get(dvn.write_report(run).as_uri())
    overflows = browser.execute_script(
        """
        const tables = document.querySelectorAll(".scroll:has(.wide)");
        return [document.documentElement, ...tables].map(box => box.scrollWidth - box.clientWidth);
        """
    )
    assert overflows == [0] * 7
