import pytest


@pytest.fixture
def drawn(monkeypatch):
    """Stands in for drawing. It holds the lines of the last chart with each vertical axis."""
    found = {}

    def chart(lines, x, y):
        found[y.label] = lines
        return "data:,"

    monkeypatch.setattr("dvn_tf.report.charts.chart", chart)
    return found
