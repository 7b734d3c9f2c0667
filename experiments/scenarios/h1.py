"""H1: CIFAR-100's 20 coarse and 100 fine classes, on the same images.

    python -m experiments.reproduce --scenario=h1 --scale=small --data_dir=DIR

One seed costs about 0.20 PFLOP at `small` scale, and 910 at `paper` scale.
"""

import dataclasses

import dvn_tf as dvn
from experiments.scenario import (
    DVN,
    MEDIUM,
    SMALL,
    Run,
    Scenario,
    Size,
    Source,
    balanced_runs,
    joint_runs,
)

TASKS = {"coarse": Source("cifar100_coarse"), "fine": Source("cifar100")}
# The paper's table gives NestedNet's coarse task 1.8M parameters: half of the width.
HALVES = {"method": "nestednet", "layout": dvn.Layout([[[1]], [[1, 2]]])}
JOINT = {run.name: run for run in joint_runs(list(TASKS), baseline_widths=2)}
AT_MEDIUM = ["dvn", "independent"]

SCENARIO = Scenario(
    name="h1",
    title="CIFAR-100's coarse and fine classes",
    tasks=TASKS,
    sizes={
        "paper": Size("wrn-32-4", 128),
        "medium": dataclasses.replace(MEDIUM, runs=AT_MEDIUM),
        "small": SMALL,
    },
    runs=[
        JOINT["dvn"],
        JOINT["independent"],
        Run("nestednet", "NestedNet", list(TASKS), 1.25, HALVES),
        JOINT["one_order"],
        *balanced_runs(list(TASKS)),
    ],
    millions=[1.8, 7.4],
    paper={
        DVN: {"coarse": [84.1, 86.1], "fine": [74.9, 76.9]},
        "independent": {"coarse": [82.1, 84.9], "fine": [73.4, 75.7]},
        "NestedNet": {"coarse": [83.7], "fine": [76.6]},
    },
)
