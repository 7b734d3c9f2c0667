"""Runs one (task, level) of a bundle on ONNX Runtime."""

import ctypes
import functools
import os
import sys
import time
import weakref
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from dvn_tf.errors import DvnError, import_extra
from dvn_tf.runtime.bundle import Bundle
from dvn_tf.runtime.concurrency import PerProcess
from dvn_tf.spec.tasks import is_whole

MAX_THREADS = 1024
IMAGES_AT_ONCE = 8  # bounds the activations, whatever batch a caller brings
_WARM_UP_RUNS = 2


def onnxruntime() -> ModuleType:
    """The engine's module."""
    # Its telemetry starts a thread as it loads, for which a forked child waits for ever on exit.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    return import_extra("onnxruntime", "runtime", "Running a bundle")


def check_threads(threads: Any) -> None:
    """Refuses a number of threads that the engine could not use."""
    if not is_whole(threads, 1, MAX_THREADS):
        raise DvnError(f"threads must be from 1 to {MAX_THREADS}; got {threads!r}")


class Engine:
    """One level, ready to run. Any number of threads may use it at once."""

    def __init__(
        self,
        session: Callable[[], Any],
        weights: dict[str, np.ndarray],
        image_shape: tuple[int, ...],
    ) -> None:
        self._session, self._weights, self._image_shape = session, weights, image_shape

    def run(self, pixels: np.ndarray, output: str = "probabilities") -> np.ndarray:
        """The probabilities, or the logits, of a batch of at least one image."""
        parts = []
        for start in range(0, len(pixels), IMAGES_AT_ONCE):
            images = pixels[start : start + IMAGES_AT_ONCE].astype(np.float32)
            parts += self._session().run([output], {"images": images, **self._weights})
        return np.concatenate(parts)

    def milliseconds(self, runs: int) -> list[float]:
        """How long each of several single images takes."""
        pixels = np.random.default_rng(0).integers(0, 256, (1, *self._image_shape), np.uint8)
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
        self._sessions: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
        self._medians: dict[tuple[str, int, bool], float] = {}

    def load(self, task: str, level: int, dense: bool) -> Engine:
        """An engine that reads the bundle's blocks in place, or one with its own dense copy."""
        name = self._bundle.graph_name(task, level, dense)
        shape = self._bundle.architecture.task(task).image_shape
        if dense:
            constants = functools.partial(self._bundle.weights, task, level)
            return Engine(self._held(lambda: self._session(name, constants())), {}, shape)
        # The weights are inputs, so the engine never copies them, and tasks can share a session.
        session = self._sessions.get(name) or self._held(lambda: self._session(name, {}))
        self._sessions[name] = session
        return Engine(session, self._bundle.weights(task, level), shape)

    def median(self, task: str, level: int, dense: bool) -> float:
        """A level's milliseconds for one image, measured when they are first asked for."""
        key = task, level, dense
        if key not in self._medians:
            self._medians[key] = float(np.median(self.load(*key).milliseconds(runs=7)))
        return self._medians[key]

    def _held(self, make: Callable[[], Any]) -> Callable[[], Any]:
        """Makes a session. Forked children share it, unless it has a pool of threads."""
        session = PerProcess(make) if self._threads > 1 else functools.cache(make)
        session()
        return session

    def _session(self, name: str, constants: dict[str, np.ndarray]) -> Any:
        ort = self._ort
        options = ort.SessionOptions()
        options.log_severity_level = 3
        options.intra_op_num_threads = self._threads
        options.enable_cpu_mem_arena = False  # An arena never gives memory back.
        options.enable_mem_pattern = False
        options.add_session_config_entry("session.force_spinning_stop", "1")
        values = [ort.OrtValue.ortvalue_from_numpy(array) for array in constants.values()]
        try:
            if constants:
                options.add_external_initializers(list(constants), values)
            else:
                options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
            return ort.InferenceSession(self._bundle.graph(name), options, ["CPUExecutionProvider"])
        except (DvnError, MemoryError):
            raise
        except Exception as error:  # Its exceptions share no other base.
            raise DvnError(
                f"ONNX Runtime {ort.__version__} cannot load the bundle {self._bundle.path} "
                f"({error!s:.200}). Upgrade onnxruntime, or export the bundle again"
            ) from error


def give_memory_back() -> None:
    """Has glibc return freed memory to the system, which it would otherwise keep for later."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
