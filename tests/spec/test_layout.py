import collections

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dvn_tf as dvn


def orders(layout):
    return ["".join(map(str, row[-1])) for row in layout.table]


def test_the_papers_orders():
    assert orders(dvn.Layout.paper(3)) == ["123", "213", "321"]
    assert orders(dvn.Layout.paper(4)) == ["1234", "2134", "3241", "4321"]
    uses = collections.Counter(u for row in dvn.Layout.paper(4).table for at in row for u in at)
    assert [uses[unit] for unit in (1, 2, 3, 4)] == [9, 12, 11, 8]


def test_units_default_to_the_tasks_but_from_two_to_four():
    assert [len(dvn.Layout.paper(k).widths) for k in (1, 2, 3, 4, 9)] == [2, 2, 3, 4, 4]


def test_many_tasks_are_spread_over_the_units_in_order():
    assert [row[0] for row in dvn.Layout.paper(8).table] == [(u,) for u in (1, 1, 2, 2, 3, 3, 4, 4)]


@given(st.integers(1, 20), st.integers(1, 16), st.integers(16, 300))
def test_levels_are_growing_intervals_that_fill_any_width(tasks, units, width):
    layout = dvn.Layout.paper(tasks, units)
    for task, level in layout.pairs():
        used = sorted(layout.units(task, level))
        assert used == list(range(used[0], used[0] + level))
    sizes = layout.channels(width).values()
    assert sum(sizes) == width
    assert max(sizes) - min(sizes) <= 1


@pytest.mark.parametrize("level", [0, 3, -1, 1.0, True, "1"])
def test_a_bad_level_is_refused_with_the_valid_ones(level):
    with pytest.raises(dvn.DvnError, match="level must be 1 or 2"):
        dvn.Layout.paper(2).units(1, level)


def test_numpy_numbers_are_numbers():
    assert dvn.Layout.paper(2).units(np.int64(2), np.int32(2)) == (2, 1)


@pytest.mark.parametrize(
    ("table", "widths", "cause"),
    [
        ([], None, "must list"),
        ([[1, 2]], None, "must list"),
        ([[[1, 1]]], None, "different units"),
        ([[[0]]], None, "numbered from 1"),
        ([[[1], [3]]], None, "unit 2 is in none"),
        ([[[1], [2]]], [1], "each of the 2 units"),
        ([[[1], [2]]], [1, 0], "above 0"),
    ],
)
def test_a_bad_table_is_refused(table, widths, cause):
    with pytest.raises(dvn.DvnError, match=cause):
        dvn.Layout(table, widths)
