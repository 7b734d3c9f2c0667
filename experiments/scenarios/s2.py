"""S2: CIFAR-10, and then CIFAR-100.

    python -m experiments.reproduce --scenario=s2 --scale=small --data_dir=DIR

One seed costs about 0.11 PFLOP at `small` scale, and 2,100 at `paper` scale.
"""

from experiments.scenario import DVN, SMALL, Scenario, Size, Source, sequential_runs

SCENARIO = Scenario(
    name="s2",
    title="CIFAR-10, then CIFAR-100",
    tasks={"cifar10": Source("cifar10"), "cifar100": Source("cifar100")},
    sizes={"paper": Size("wrn-32-8", 128), "small": SMALL},
    runs=sequential_runs("cifar10", "cifar100"),
    millions=[7.4, 29.5],  # The paper states none. These are four times WRN-32-4's.
    paper={
        DVN: {"cifar10": [93.1, 93.4], "cifar100": [78.0, 78.7]},
        "NestedNet": {"cifar10": [93.1], "cifar100": [77.9]},
        "LwF": {"cifar10": [93.4], "cifar100": [77.2]},
        "Feature Extraction": {"cifar10": [94.9], "cifar100": [53.2]},
        "DA-CNN": {"cifar10": [94.9], "cifar100": [57.4]},
    },
)
