"""S1: CIFAR-10's first five classes, and then its last five.

    python -m experiments.reproduce --scenario=s1 --scale=small --data_dir=DIR

One seed costs about 0.06 PFLOP at `small` scale, and 260 at `paper` scale.
"""

import dataclasses

from experiments.scenario import DVN, MEDIUM, SMALL, Scenario, Size, Source, sequential_runs

# Half of the classes, with as many images a class as in the other scenarios.
HALF = dataclasses.replace(SMALL, options="limit=1250,image_size=16")
AT_MEDIUM = ["half", "dvn", "whole", "lwf", "feature_extraction"]

SCENARIO = Scenario(
    name="s1",
    title="five classes of CIFAR-10, then the other five",
    tasks={"first": Source("cifar10", "classes=0-4"), "last": Source("cifar10", "classes=5-9")},
    sizes={
        "paper": Size("wrn-32-4", 128),
        "medium": dataclasses.replace(MEDIUM, runs=AT_MEDIUM),
        "small": HALF,
    },
    runs=sequential_runs("first", "last"),
    millions=[1.9, 7.4],
    paper={
        DVN: {"first": [95.4, 95.8], "last": [97.7, 98.1]},
        "NestedNet": {"first": [93.9], "last": [98.2]},
        "LwF": {"first": [95.3], "last": [97.1]},
        "Feature Extraction": {"first": [96.3], "last": [85.7]},
        "DA-CNN": {"first": [96.3], "last": [90.1]},
    },
)
