"""J2: Tiny ImageNet as four tasks of 50 classes.

    python -m experiments.reproduce --scenario=j2 --scale=small --data_dir=DIR

One seed costs about 0.17 PFLOP at `small` scale, and 1,400 at `paper` scale. The paper gives
its accuracies only as plots.
"""

from experiments.scenario import Run, Scenario, Size, Source, all_levels, joint_runs

TASKS = {
    f"tiny{number + 1}": Source("tiny_imagenet", f"classes={50 * number}-{50 * number + 49}")
    for number in range(4)
}
ALONE = {"method": "nestednet", "units": 4}

SCENARIO = Scenario(
    name="j2",
    title="Tiny ImageNet as four tasks",
    tasks=TASKS,
    sizes={
        "paper": Size("resnet-42", 64),
        "small": Size("wrn-8-2", 64, 75, "limit=1000,image_size=16"),
    },
    runs=[
        *joint_runs(list(TASKS)),
        *(Run(f"alone_{t}", "single-task NestedNet", [t], all_levels(4), ALONE) for t in TASKS),
    ],
    millions=[1.9, 7.5, 16.8, 29.8],
)
