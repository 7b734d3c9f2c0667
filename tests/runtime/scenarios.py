"""Servers that fork or take signals. Each runs in a process of its own, and fails by raising.

python -m tests.runtime.scenarios NAME
"""

import itertools
import os
import signal
import sys
import threading
import time
from pathlib import Path

import numpy as np

from dvn_tf.runtime import Runtime, active, concurrency

BUNDLE = Path(__file__).parents[1] / "stored/v2/bundle"
IMAGE = np.random.default_rng(0).integers(0, 256, (8, 8, 3), np.uint8)


def answers():
    """The first task, and what each of its levels says of IMAGE."""
    with Runtime(BUNDLE) as runtime:
        task, found = next(iter(runtime.classes)), {}
        for level in (1, 2):
            runtime.activate({task: level})
            found[level] = runtime.predict(task, IMAGE)
    assert not np.allclose(found[1], found[2], atol=1e-4)
    return task, found


def budgets(runtime, task):
    """The budget at which the task just fits, by level."""
    found = {}
    for level in (1, 2):
        runtime.activate({task: level})
        found[level] = runtime.resident_bytes
    return found


def in_children(count, work):
    children = []
    for _ in range(count):
        if not (child := os.fork()):
            signal.alarm(30)
            work()
            sys.exit()  # as a server's worker does, with every destructor
        children.append(child)
    assert [os.waitpid(child, 0)[1] for child in children] == [0] * count


def forked_workers_change_level():
    task, wanted = answers()
    for threads, dense in [(1, False), (2, False), (2, True)]:
        runtime = Runtime(BUNDLE, threads=threads, dense=dense)
        runtime.activate({task: 2})

        def work(runtime=runtime, rounds=6 if threads == 1 else 1):
            for level in (2, 1) * rounds:
                runtime.activate({task: level})
                np.testing.assert_allclose(runtime.predict(task, IMAGE), wanted[level], atol=1e-5)
            runtime.close()

        in_children(4, work)


def a_child_does_not_wait_for_its_parents_threads():
    (task, wanted), runtime = answers(), Runtime(BUNDLE)
    active.DRAIN_SECONDS = concurrency.TURN_SECONDS = 600
    runtime.activate({task: 2})
    entered, go = threading.Event(), threading.Event()

    def stalled():
        entered.set()
        go.wait()
        yield IMAGE

    predicting = threading.Thread(target=runtime.predict, args=(task, stalled()), daemon=True)
    predicting.start()
    entered.wait()
    changing = threading.Thread(target=runtime.activate, args=({task: 1},), daemon=True)
    changing.start()
    while runtime.levels != {task: 1}:  # That change now waits for the prediction.
        time.sleep(0.001)

    def work():
        np.testing.assert_allclose(runtime.predict(task, IMAGE), wanted[1], atol=1e-5)
        assert runtime.activate({task: 2}) == runtime.set_budget("90%") == {task: 2}
        runtime.close()

    in_children(1, work)
    go.set()
    predicting.join()
    changing.join()


def a_handler_interrupts_every_line():
    """Raises the signal at each line of the runtime in turn, in a prediction and in a change."""
    (task, wanted), runtime = answers(), Runtime(BUNDLE, dense=False)
    active.DRAIN_SECONDS = concurrency.TURN_SECONDS = 600
    low = budgets(runtime, task)[1]
    signal.signal(signal.SIGUSR1, lambda *_: runtime.set_budget(low))
    for call in (lambda: runtime.predict(task, IMAGE), lambda: runtime.activate(task)):
        visited = set()
        for _ in itertools.count():
            runtime.activate(task, budget="100%")
            fired = []

            def trace(frame, event, _, visited=visited, fired=fired):
                place = frame.f_code.co_filename, frame.f_lineno
                if Path(place[0]).stem not in ("serving", "active", "concurrency"):
                    return None
                if not fired and place not in visited:
                    visited.add(place)
                    fired.append(place)
                    signal.raise_signal(signal.SIGUSR1)
                return trace

            sys.settrace(trace)
            call()
            sys.settrace(None)
            if not fired:
                break
            assert (runtime.budget, runtime.levels) == (low, {task: 1}), fired
            np.testing.assert_allclose(runtime.predict(task, IMAGE), wanted[1], atol=1e-5)
        assert len(visited) > 15


if __name__ == "__main__":
    signal.alarm(120)
    os.environ.pop("ORT_DISABLE_TELEMETRY", None)
    globals()[sys.argv[1]]()
