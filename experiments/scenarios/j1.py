"""J1: CIFAR-10 and CIFAR-100 together.

    python -m experiments.reproduce --scenario=j1 --scale=small --data_dir=DIR

One seed costs about 0.21 PFLOP at `small` scale, and 990 at `paper` scale.
"""

import dataclasses

from experiments.scenario import (
    DVN,
    MEDIUM,
    SMALL,
    Scenario,
    Size,
    Source,
    balanced_runs,
    equal_size_run,
    joint_runs,
)

TASKS = {"cifar10": Source("cifar10"), "cifar100": Source("cifar100")}
AT_MEDIUM = ["dvn", "independent", "balanced", "independent_balanced", "equal_size"]
# Two networks of this share of the width store within 5% of DVN's weights.
EQUAL_SIZE = equal_size_run(list(TASKS), width=23 / 32)

SCENARIO = Scenario(
    name="j1",
    title="CIFAR-10 and CIFAR-100 together",
    tasks=TASKS,
    sizes={
        "paper": Size("wrn-32-4", 128),
        "medium": dataclasses.replace(MEDIUM, runs=AT_MEDIUM),
        "small": SMALL,
    },
    runs=[*joint_runs(list(TASKS)), *balanced_runs(list(TASKS)), EQUAL_SIZE],
    millions=[1.9, 7.4],
    paper={
        DVN: {"cifar10": [94.6, 95.1], "cifar100": [75.0, 77.3]},
        "independent": {"cifar10": [94.8], "cifar100": [76.4]},
        "NestedNet": {"cifar10": [94.7], "cifar100": [76.7]},
        "PackNet⁺": {"cifar10": [94.5], "cifar100": [75.3]},
    },
)
