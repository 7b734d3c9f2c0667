"""J3: Tiny ImageNet, CIFAR-100 and STL-10 together, at 64, 32 and 96 pixels.

    python -m experiments.reproduce --scenario=j3 --scale=small --data_dir=DIR

One seed costs about 0.26 PFLOP at `small` scale, and 3,100 at `paper` scale. The paper gives
its accuracies only as plots. Its densities are 4/16, 9/16 and 1, which takes four equal units.
"""

import dvn_tf as dvn
from experiments.scenario import DVN, Run, Scenario, Size, Source

TASKS = {"tiny": Source("tiny_imagenet"), "cifar100": Source("cifar100"), "stl10": Source("stl10")}
NAMES = list(TASKS)
LEVELS = [
    [order[:size] for size in (2, 3, 4)] for order in ([1, 2, 3, 4], [2, 3, 1, 4], [4, 3, 2, 1])
]
NESTED = dvn.Layout([[[1]], [[1, 2]], [[1, 2, 3]]], widths=[2 / 4, 1 / 4, 1 / 4])
WORK = 4 / 16 + 9 / 16 + 1

SCENARIO = Scenario(
    name="j3",
    title="three data sets of three image sizes",
    tasks=TASKS,
    sizes={"paper": Size("resnet-42", 64), "small": Size("wrn-8-1", 64, 40, "limit=5000")},
    runs=[
        Run("dvn", DVN, NAMES, 3 * WORK, {"layout": dvn.Layout(LEVELS)}),
        Run("independent", "independent", NAMES, 3, {"method": "independent"}),
        Run("nestednet", "NestedNet", NAMES, WORK, {"method": "nestednet", "layout": NESTED}),
        Run("packnet", "PackNet⁺", NAMES, WORK, {"method": "packnet", "layout": NESTED}),
        Run("one_order", "one order", NAMES, 3 * WORK, {"layout": dvn.Layout([LEVELS[0]] * 3)}),
    ],
    millions=[7.5, 16.8, 29.8],
)
