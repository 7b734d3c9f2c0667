import itertools
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dvn_tf import DvnError, Layout, Task
from dvn_tf.runtime.budgets import parse_budget, write_budget
from dvn_tf.runtime.planner import Planner, frontier
from dvn_tf.spec.architecture import Architecture


def paper(tasks, units=None):
    listed = [Task(f"t{n}", 5, (8, 8, 3)) for n in range(tasks)]
    return Architecture.of(listed, "wrn-8-2", Layout.paper(tasks, units))


def rising(architecture):
    rng, layout = np.random.default_rng(0), architecture.layout
    return {
        (name, level): accuracy
        for name in layout.names
        for level, accuracy in enumerate(
            np.sort(rng.uniform(0.6, 0.9, len(layout.levels(name)))), 1
        )
    }


def random_architecture(rng):
    units, count = rng.integers(1, 6), rng.integers(1, 5)
    table = [
        [
            rng.permutation(units)[: rng.integers(1, units + 1)] + 1
            for _ in range(rng.integers(1, 5))
        ]
        for _ in range(count)
    ]
    table[0][-1] = np.arange(units) + 1
    widths = rng.uniform(1, 2, units)
    tasks = [Task(f"t{n}", int(rng.integers(2, 900)), (8, 8, 3)) for n in range(count)]
    return Architecture.of(tasks, "wrn-8-1", Layout(table, widths / widths.sum()))


def every_plan(architecture, tasks, sharing):
    """Each combination of levels, with the sum of their costs less what is counted twice."""
    layout = architecture.layout
    costs = {(t, at): architecture.cost(t, at).bytes for t in tasks for at in layout.levels(t)}
    sizes = {block: 4 * architecture.block_parameters([block]) for block in layout.blocks()}
    for levels in itertools.product(*map(layout.levels, tasks)):
        pairs = list(zip(tasks, levels, strict=True))
        copies = [
            ({"blocks": None, "units": frozenset(units), None: pair}[sharing], block)
            for pair in pairs
            for units in [layout.units(*pair)]
            for block in itertools.product(units, repeat=2)
        ]
        repeats = sum((copies.count(copy) - 1) * sizes[copy[1]] for copy in set(copies))
        yield dict(pairs), sum(costs[pair] for pair in pairs) - repeats


@pytest.mark.parametrize("seed", range(80))
def test_plans_match_a_brute_force_search(seed):
    rng = np.random.default_rng(seed)
    architecture = random_architecture(rng)
    sharing = None if seed % 8 == 0 else "blocks" if seed % 4 == 1 else "units"
    layout = architecture.layout
    points = {(t, at): rng.integers(60, 75) for t in layout.names for at in layout.levels(t)}
    tasks = [str(task) for task in rng.permutation(layout.names)[seed % 5 == 0 :]] or ["t0"]
    priorities = {task: int(rng.choice([1, 2, 4])) for task in tasks}
    floor = points[tasks[0], 1]
    planner = Planner(architecture, {pair: p / 100 for pair, p in points.items()}, sharing=sharing)
    request = planner.request(tasks, priorities, {tasks[0]: floor / 100})

    def merit(plan):
        return sum(priorities[task] * points[task, at] for task, at in plan[0].items()), -plan[1]

    plans = [
        p
        for p in every_plan(architecture, tasks, sharing)
        if points[tasks[0], p[0][tasks[0]]] >= floor
    ]
    sizes = sorted(size for _, size in plans)
    for budget in {sizes[0], sizes[-1], *rng.choice(sizes, 4), *rng.choice(sizes, 2) + 1}:
        levels = planner.plan(request, budget)
        found = levels, planner.bytes(levels)
        assert found in plans
        assert merit(found) == max(merit(plan) for plan in plans if plan[1] <= budget)
    with pytest.raises(DvnError, match=f"is {sizes[0]:,} bytes"):
        planner.plan(request, sizes[0] - 1)


def test_sixteen_tasks_match_a_search_over_sets_of_units():
    architecture = paper(16, 4)
    accuracies, layout = rising(architecture), architecture.layout
    planner = Planner(architecture, accuracies)
    best = {(frozenset(), 0): 0.0}  # by blocks and private bytes
    for task in layout.names:
        before, best = best, {}
        for level in layout.levels(task):
            blocks = set(itertools.product(layout.units(task, level), repeat=2))
            own = architecture.cost(task, level).bytes - 4 * architecture.block_parameters(blocks)
            for (held, private), score in before.items():
                key = held | {frozenset(blocks)}, private + own
                best[key] = max(best.get(key, 0), score + accuracies[task, level])
    shared = {
        held: 4 * sum(map(architecture.block_parameters, held)) for held in {key[0] for key in best}
    }
    for share in (40, 60, 75, 85):
        budget = planner.whole * share // 100
        levels = planner.plan(planner.request(), budget)
        wanted = max(score for (held, own), score in best.items() if shared[held] + own <= budget)
        assert sum(accuracies[pair] for pair in levels.items()) == pytest.approx(wanted)


def test_a_search_too_large_to_be_exact_fits_and_leaves_no_task_a_better_level():
    architecture = paper(16, 16)
    planner = Planner(architecture, rising(architecture))
    budget = planner.whole // 3
    levels = planner.plan(planner.request(), budget)
    assert planner.bytes(levels) <= budget
    assert all(planner.bytes(levels | {task: at + 1}) > budget for task, at in levels.items())


def test_without_accuracies_higher_levels_win():
    planner = Planner(paper(2), {})
    assert planner.plan(planner.request(), planner.whole) == {"t0": 2, "t1": 2}
    with pytest.raises(DvnError, match="needs measured accuracies"):
        planner.plan(planner.request(min_accuracy=0.5), planner.whole)


def test_a_latency_limit_rules_out_slow_levels():
    planner = Planner(paper(1, 4), {})

    def plan(limit):
        request = planner.request(max_milliseconds=limit)
        return planner.plan(request, planner.whole, lambda task, level: level**2)

    assert plan(9.5) == {"t0": 3}
    with pytest.raises(DvnError, match="takes 1 ms"):
        plan(0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tasks": ["t9"]}, "got 't9'"),
        ({"tasks": {"t0": 3}}, "level must be 1 or 2"),
        ({"priorities": {"t0": 0}}, "above 0"),
        ({"priorities": [1, 2]}, "{task: number}"),
        ({"tasks": "t0", "priorities": {"t1": 2}}, "only tasks that are to run"),
        ({"min_accuracy": 80}, "from 0 to 1; got 80"),
        ({"min_accuracy": 0.99}, "at best"),
        ({"max_milliseconds": float("nan")}, "above 0"),
    ],
)
def test_a_bad_request_is_refused(options, message):
    planner = Planner(paper(2), rising(paper(2)))
    with pytest.raises(DvnError, match=re.escape(message)):
        planner.plan(planner.request(**options), planner.whole)


def test_the_frontier_has_every_plan_that_no_smaller_one_beats():
    architecture = paper(3)
    accuracies, wanted, top = rising(architecture), [], 0
    for levels, size in every_plan(architecture, architecture.layout.names, "units"):
        wanted.append((size, -sum(accuracies[pair] for pair in levels.items()), levels))
    rows = []
    for size, loss, levels in sorted(wanted, key=lambda plan: plan[:2]):
        if loss < top:
            rows, top = [*rows, (size, levels)], loss
    assert frontier(architecture, accuracies) == rows


def test_a_long_frontier_is_thinned_between_its_ends():
    architecture = paper(16)
    rows = frontier(architecture, rising(architecture))
    assert 4 <= len(rows) <= 12
    assert [set(rows[end][1].values()) for end in (0, -1)] == [{1}, {4}]


@pytest.mark.parametrize(
    ("written", "count"),
    [
        ("40MB", 40_000_000),
        ("1.5 GiB", 1_610_612_736),
        ("25%", 250),
        (" 4.1 kb ", 4100),
        ("2M", 2_000_000),
        ("300", 300),
        (4e6, 4_000_000),
        (np.int64(7), 7),
        (None, 1000),
    ],
)
def test_budgets_as_people_write_them(written, count):
    assert parse_budget(written, whole=1000) == count


@pytest.mark.parametrize("written", ["", "lots", "-1MB", "0%", "1,5GB", 0.25, True, np.inf, np.nan])
def test_a_bad_budget_is_refused(written):
    with pytest.raises(DvnError, match="like 40MB"):
        parse_budget(written, whole=1000)


@given(st.integers(1, 10**11))
def test_a_suggested_budget_is_enough(count):
    assert count <= parse_budget(write_budget(count), 1) <= 1.01 * count
