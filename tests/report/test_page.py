import json
from html.parser import HTMLParser

import pytest

import dvn_tf as dvn
from dvn_tf.spec.architecture import Architecture

HOSTILE = '<script>alert("$\\frac$")</script>'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)

    def has_row(self, *cells):
        return "|".join(cells) in "|".join(self.texts)


def write_run(folder, classes=(HOSTILE, "dog"), fingerprint="same"):
    """A run in which class 0 is taken for class 1 once in four, and the others are right."""
    architecture = Architecture.of([dvn.Task("pets", classes, (8, 8, 1))], "wrn-8-1")
    count = len(architecture.tasks[0].classes)
    cells = [[0, 0, 3], [0, 1, 1], *([n, n, 4] for n in range(1, count))]
    results = [{"task": "pets", "level": n, "accuracy": n / 4, "examples": 8} for n in (1, 2)]
    settings = {"method": "dvn", "recipe": "default", "epochs": 1, "batch_size": 8, "seed": 0}
    record = {
        "format_version": 1,
        "command": "train",
        "finished": True,
        "seconds": 1,
        "settings": settings,
        "architecture": architecture.to_json(),
        "data": {"pets": {"source": HOSTILE, "fingerprint": fingerprint, "skipped": 0}},
        "hardware": {},
        "versions": {},
        "results": results,
        "retention": [],
    }
    folder.mkdir(parents=True)
    (folder / "run.json").write_text(json.dumps(record))
    (folder / "confusion.json").write_text(json.dumps([r | {"confusion": cells} for r in results]))
    line = {"epoch": 1, "levels": [row | {"loss": 1.0} for row in results]}
    (folder / "metrics.jsonl").write_text(json.dumps(line))
    return folder


def test_the_page_has_the_figures_and_needs_nothing_else(tmp_path):
    page = Page(dvn.write_report(write_run(tmp_path / "run")))
    assert page.has_row("50.0%", "8")
    assert page.has_row(HOSTILE, "4", "75.0%", "75.0%", "dog", "4", "100.0%")
    assert page.has_row(HOSTILE, "dog", "1", "25.0%")
    assert page.has_row("level 1 (25.0%)") and page.has_row("level 2 (50.0%)")
    kinds = [attributes.get("class") for tag, attributes in page.elements if tag == "rect"]
    assert [kinds.count(kind) for kind in ("within", "between", "idle")] == [3, 2, 3]
    links = [a[key] for _, a in page.elements for key in ("src", "href") if key in a]
    assert len(links) == 3 and all(link.startswith("data:image/svg") for link in links)


def test_names_stay_text(tmp_path):
    one, two = write_run(tmp_path / "<img src=x>"), write_run(tmp_path / '"><script>')
    for path in (dvn.write_report(one), dvn.write_report(one, two, out=tmp_path / "both.html")):
        page = Page(path)
        assert "<img src=x>" in page.texts
        assert not [e for e in page.elements if e[0] == "script" or e[1].get("src") == "x"]


def test_thousands_of_classes_show_the_weakest_in_a_small_page(tmp_path):
    path = dvn.write_report(write_run(tmp_path / "run", classes=3000))
    assert Page(path).has_row("for the 300 weakest classes")
    assert path.stat().st_size < 600_000


@pytest.mark.parametrize("fingerprint", ["same", "other"])
def test_a_comparison_tells_runs_apart_and_warns_of_different_data(tmp_path, fingerprint):
    both = write_run(tmp_path / "a/run"), write_run(tmp_path / "b/run", fingerprint=fingerprint)
    page = Page(dvn.write_report(*both, out=tmp_path / "both.html"))
    assert page.has_row("a/run", "2") and page.has_row("b/run", "2")
    assert page.has_row("different data") == (fingerprint == "other")


def test_damage_and_a_wrong_target_are_named(tmp_path):
    run = write_run(tmp_path / "run")
    with pytest.raises(dvn.DvnError, match=r"ends in \.html"):
        dvn.write_report(run, out=run / "run.json")
    (run / "confusion.json").write_text("[{}]")
    with pytest.raises(dvn.DvnError, match="damaged"):
        dvn.write_report(run)
