"""Runs the levels of a bundle on ONNX Runtime."""

import ctypes
import functools
import sys
import time
import weakref
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from dvn_tf.errors import DvnError, import_extra
from dvn_tf.runtime.answers import UNKNOWN, Outputs, joined
from dvn_tf.runtime.bundle import Bundle
from dvn_tf.runtime.concurrency import PerProcess, Turns
from dvn_tf.runtime.joined import JoinedKernels, kernels_of
from dvn_tf.runtime.manifest import Stage
from dvn_tf.spec.preprocessing import InputSpec
from dvn_tf.spec.tasks import Task, is_whole

MAX_THREADS = 1024
IMAGES_AT_ONCE = 8  # bounds the activations, whatever batch a caller brings
_WARM_UP_RUNS = 2
_REUSED_BYTES = 2**24


def onnxruntime() -> ModuleType:
    """The engine's module."""
    return import_extra("onnxruntime", "runtime", "Running a bundle")


def check_threads(threads: Any) -> None:
    """Refuses a number of threads that the engine could not use."""
    if not is_whole(threads, 1, MAX_THREADS):
        raise DvnError(f"threads must be from 1 to {MAX_THREADS}; got {threads!r}")


Values = dict[str, np.ndarray]


class Loaded(NamedTuple):
    """A stage's session, the weights that it is given as inputs, and the names of its maps."""

    session: Callable[[], Any]
    weights: Values
    inputs: list[str]
    outputs: list[str]

    def run(self, values: Values) -> Values:
        """This stage's outputs, from the values so far."""
        given = {name: values[name] for name in self.inputs} | self.weights
        return dict(zip(self.outputs, self.session().run(self.outputs, given), strict=True))


def run_together(
    engines: Sequence["Engine"], pixels: Mapping[InputSpec, np.ndarray], output: str | None = None
) -> list[Outputs]:
    """Each engine's outputs for one batch, which comes as each of their inputs takes it.

    A shared stage with no weights of a task's own runs once for the same inputs.
    """
    plain = [stage.session for engine in engines for stage in engine.stages if not stage.weights]
    parts: list[list[Outputs]] = [[] for _ in engines]
    for start in range(0, len(pixels[engines[0].input]), IMAGES_AT_ONCE):
        end = start + IMAGES_AT_ONCE
        images = {spec: batch[start:end].astype(np.float32) for spec, batch in pixels.items()}
        done: dict[object, tuple[Values, list[np.ndarray]]] = {}
        for engine, answers in zip(engines, parts, strict=True):
            values = {"images": images[engine.input]}
            for stage in engine.stages:
                given = [values[name] for name in stage.inputs]
                key = stage.session, *map(id, given)
                found = done[key][0] if key in done else stage.run(values)
                if plain.count(stage.session) > 1:
                    done[key] = found, given  # While the inputs live, nothing else has their ids.
                values |= found
            answers.append((values[output or engine.task.target.output_name], values.get(UNKNOWN)))
    return [joined(engine.task, answers) for engine, answers in zip(engines, parts, strict=True)]


class Engine:
    """One level, ready to run. Any number of threads may use it at once."""

    def __init__(self, stages: Sequence[Loaded], task: Task) -> None:
        self.stages, self.task, self.input = stages, task, task.input

    def run(self, pixels: np.ndarray, output: str | None = None) -> Outputs:
        """The target's outputs for a batch of at least one image, or others, such as "logits"."""
        return run_together([self], {self.input: pixels}, output)[0]

    def milliseconds(self, runs: int) -> list[float]:
        """How long each of several single images takes."""
        pixels = np.random.default_rng(0).integers(0, 256, (1, *self.input.shape), np.uint8)
        times = []
        for _ in range(_WARM_UP_RUNS + runs):
            start = time.perf_counter()
            self.run(pixels)
            times.append(1000 * (time.perf_counter() - start))
        return times[_WARM_UP_RUNS:]


class Engines:
    """Makes a bundle's engines."""

    def __init__(self, bundle: Bundle, threads: int = 1) -> None:
        check_threads(threads)
        self._bundle, self._threads, self._ort = bundle, int(threads), onnxruntime()
        self._sessions: weakref.WeakValueDictionary[object, Any] = weakref.WeakValueDictionary()
        self._joined, self._loading = JoinedKernels(bundle), Turns()
        _reuse_freed_memory()
        self._medians: dict[tuple[str, int, bool], float] = {}

    def load(self, task: str, level: int, dense: bool) -> Engine:
        """An engine on the sessions that the tasks share, or with its own dense copy."""
        stages = self._bundle.manifest.stages[task, level, dense]
        loaded = map(self._with_weights, stages, self._sessions_of(stages, dense))
        return Engine(list(loaded), self._bundle.manifest.architecture.task(task))

    def resident(self, task: str, level: int) -> list[object]:
        """What a level shares with those in memory. Holding it saves loading it again."""
        held: list[object] = []
        for stage in self._bundle.manifest.stages[task, level, False]:
            session = self._sessions.get((stage.graph, stage.constant))
            kernels = kernels_of(session()).values() if session else ()
            held += session, self._bundle.resident(stage)
            held += (self._joined.resident(stage, kernel) for kernel in kernels)
        return held

    def median(self, task: str, level: int, dense: bool) -> float:
        """A level's milliseconds for one image, measured when they are first asked for."""
        key = task, level, dense
        if key not in self._medians:
            self._medians[key] = float(np.median(self.load(*key).milliseconds(runs=7)))
        return self._medians[key]

    def _sessions_of(self, stages: Sequence[Stage], dense: bool) -> list[Callable[[], Any]]:
        """Each stage's session.

        Making one leaves freed memory behind, about as much as its constants take. That is given
        back only once it outgrows the weights that are still to be read, since they will fill it,
        and getting new pages from the system is most of the time that loading takes.
        """
        pieces = self._bundle.manifest.pieces
        constant = {name for stage in stages for name in stage.constant}
        to_read = {name for stage in stages for name in stage.pieces} - constant
        room, freed, sessions = sum(pieces[name].bytes for name in to_read), 0, []
        # The last stages are the largest, and loading one needs room for a while: they go first.
        for stage in reversed(stages):
            if dense or (stage.graph, stage.constant) not in self._sessions:
                freed += sum(pieces[name].bytes for name in stage.constant)
            sessions.append(self._held(stage) if dense else self._shared(stage))
            if freed > room:
                give_memory_back()
                freed = 0
        return sessions[::-1]

    def _with_weights(self, stage: Stage, session: Callable[[], Any]) -> Loaded:
        kernels = kernels_of(session())
        joined = {stage.pieces[block.piece] for each in kernels.values() for block in each.blocks}
        weights = self._bundle.weights(stage, set(stage.pieces) - set(stage.constant) - joined)
        weights |= {name: self._joined.get(stage, kernel) for name, kernel in kernels.items()}
        inputs = [each.name for each in session().get_inputs() if each.name not in weights]
        return Loaded(session, weights, inputs, [each.name for each in session().get_outputs()])

    def _shared(self, stage: Stage) -> Callable[[], Any]:
        """The one session of all the levels that have this graph and these constants."""
        key = stage.graph, stage.constant
        with self._loading.take():
            return self._sessions.setdefault(key, self._sessions.get(key) or self._held(stage))

    def _held(self, stage: Stage) -> Callable[[], Any]:
        """Makes a session. Forked children share it, unless it has a pool of threads."""
        make = functools.partial(self._session, stage)
        session = PerProcess(make) if self._threads > 1 else functools.cache(make)
        session()
        return session

    def _session(self, stage: Stage) -> Any:
        constants = self._bundle.weights(stage, stage.constant)
        ort = self._ort
        options = ort.SessionOptions()
        options.log_severity_level = 3
        options.intra_op_num_threads = self._threads
        options.enable_cpu_mem_arena = False  # It never gives memory back.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        values = [ort.OrtValue.ortvalue_from_numpy(array) for array in constants.values()]
        try:
            if constants:
                options.add_external_initializers(list(constants), values)
            else:
                options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
            graph = self._bundle.graph(stage.graph)
            return ort.InferenceSession(graph, options, ["CPUExecutionProvider"])
        except (DvnError, MemoryError):
            raise
        except Exception as error:  # Its exceptions share no other base.
            raise DvnError(
                f"ONNX Runtime {ort.__version__} cannot load the bundle {self._bundle.path} "
                f"({error!s:.200}). Upgrade onnxruntime, or export the bundle again"
            ) from error


def _reuse_freed_memory() -> None:
    """Has glibc keep one prediction's maps for the next, which can otherwise take twice as long.

    It sizes what it keeps by the largest block that was freed. Unlike the engine's arena, that
    memory serves every session, is safe across a fork, and can be given back.
    """
    np.empty(_REUSED_BYTES, np.uint8)


def give_memory_back() -> None:
    """Has glibc return freed memory to the system, which it would otherwise keep for later."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
