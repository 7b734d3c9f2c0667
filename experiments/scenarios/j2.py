"""J2: Tiny ImageNet as four tasks of 50 classes.

    python -m experiments.reproduce --scenario=j2 --scale=small --data_dir=DIR

One seed costs about 0.12 PFLOP at `small` scale, and 1,400 at `paper` scale. The paper gives
its accuracies only as plots.
"""

from experiments.scenario import Run, Scenario, Size, Source, all_levels, joint_runs

FIRST_CLASS = {"tiny1": 0, "tiny2": 50, "tiny3": 100, "tiny4": 150}
TASKS = {t: Source("tiny_imagenet", f"classes={n}-{n + 49}") for t, n in FIRST_CLASS.items()}
# Four tasks of four levels cost three times as much an image as J1's two. So `small` has fewer
# images, which it spends on fewer classes, and smaller batches, to take enough steps.
FEWER_CLASSES = {t: f"classes={n}-{n + 19}" for t, n in FIRST_CLASS.items()}
ALONE = {"method": "nestednet", "units": 4}

SCENARIO = Scenario(
    name="j2",
    title="Tiny ImageNet as four tasks",
    tasks=TASKS,
    sizes={
        "paper": Size("resnet-42", 64),
        "small": Size("wrn-8-2", 32, 80, "limit=640,image_size=16", FEWER_CLASSES),
    },
    runs=[
        *joint_runs(list(TASKS)),
        *(Run(f"alone_{t}", "single-task NestedNet", [t], all_levels(4), ALONE) for t in TASKS),
    ],
    millions=[1.9, 7.5, 16.8, 29.8],
)
