"""Serves two tasks while their memory budget shrinks. docs/runtime.md makes the bundle.

python docs/shrinking_budget.py BUNDLE PHOTO
"""

# ruff: noqa: T201
import sys

from dvn_tf import DvnError
from dvn_tf.runtime import Runtime

bundle, photo = sys.argv[1:]

with Runtime(bundle) as runtime:
    runtime.activate(["signs", "weather"], priorities={"signs": 3})
    for budget in ("100%", "60%", "30%"):
        try:
            runtime.set_budget(budget)
        except DvnError as error:  # Both no longer fit, so keep the one that matters.
            print(error)
            runtime.activate(["signs"], budget=budget)
        print(f"{budget}: {runtime.resident_bytes:,} bytes of weights")
        for task, level in runtime.levels.items():
            [probabilities] = runtime.predict(task, photo)
            label = runtime.classes[task][probabilities.argmax()]
            print(f"  {task}, level {level}: {label} ({probabilities.max():.0%})")
