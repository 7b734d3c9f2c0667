"""CIFAR-10 and CIFAR-100, in the binary and the Python version."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np

from dvn_tf.data.listing import TEST, TRAIN, Listing
from dvn_tf.data.readers.binary import map_records, numbered_listing, read_names
from dvn_tf.data.source import Source
from dvn_tf.errors import DvnError
from dvn_tf.spec.progress import Progress

_PIXELS = 3 * 32 * 32
_TEN = {f"data_batch_{number}": TRAIN for number in range(1, 6)} | {"test_batch": TEST}
_HUNDRED = {"train": TRAIN, "test": TEST}


def matches(folder: Path) -> bool:
    names = [*_TEN, *(f"{name}.bin" for name in (*_TEN, *_HUNDRED))]
    return any((folder / name).is_file() for name in names) or any(
        _is_pickle(folder / name) for name in _HUNDRED
    )


def _is_pickle(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(1) == pickle.PROTO


def read(folder: Path, source: Source, progress: Progress) -> Listing:
    ten = any(folder.glob("*_batch*"))
    source.allow("CIFAR", "label")
    kind, kinds = source.label or "fine", ("fine",) if ten else ("fine", "coarse")
    if kind not in kinds:
        rule = "CIFAR-10 has one label only" if ten else "label must be fine or coarse"
        raise DvnError(f'{rule}; got label="{kind}"')
    files = _TEN if ten else _HUNDRED
    suffix = ".bin" if any((folder / f"{name}.bin").is_file() for name in files) else ""
    groups = []
    for name, part in files.items():
        path = folder / f"{name}{suffix}"
        if not path.is_file():
            raise DvnError(f'a CIFAR folder must be whole; "{path}" is missing. Unpack it again')
        if suffix:
            records = map_records(path, len(kinds) + _PIXELS)
            pixels = records[:, len(kinds) :]
            labels = records[:, 1 if not ten and kind == "fine" else 0]
        else:
            pixels, labels = _read_batch(path, "labels" if ten else f"{kind}_labels")
        groups.append((path, pixels.reshape(-1, 3, 32, 32), labels, part))
    key = "label_names" if ten else f"{kind}_label_names"
    if suffix:
        names = read_names(folder / ("batches.meta.txt" if ten else f"{key}.txt"))
    else:
        meta = folder / ("batches.meta" if ten else "meta")
        names = [_text(name) for name in _unpickle(meta, key)[0]] if meta.is_file() else None
    return numbered_listing(groups, names)


def _read_batch(path: Path, key: str) -> tuple[np.ndarray, np.ndarray]:
    data, labels = _unpickle(path, "data", key)
    try:
        labels = labels.array() if isinstance(labels, _Inert) else labels
        return data.array().reshape(-1, _PIXELS), np.array(labels, np.int64).reshape(-1)
    except (AttributeError, TypeError, ValueError, IndexError, OverflowError) as error:
        raise DvnError(f'"{path}" is no CIFAR batch ({error}). Fetch it again') from error


def _unpickle(path: Path, *keys: str) -> list[Any]:
    try:
        with path.open("rb") as file:
            loaded = _Unpickler(file, encoding="bytes").load()
        content = {_text(key): value for key, value in loaded.items()}
        return [content[key] for key in keys]
    except Exception as error:  # A damaged pickle raises many types.
        raise DvnError(f'"{path}" is no CIFAR file ({error!r}). Fetch it again') from error


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class _Inert:
    """Stands in for NumPy's constructors, and only keeps what the pickle hands them."""

    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def array(self) -> np.ndarray:
        if self.state is None:
            content, dtype, shape, order = self.arguments[:4]
        else:
            _, shape, dtype, fortran, content = self.state
            order = "F" if fortran else "C"
        number = {"u1": np.uint8, "i4": np.int32, "i8": np.int64}.get(_text(dtype.arguments[0]))
        if number is None:
            raise ValueError("its arrays must hold integers")
        return np.frombuffer(content, number).reshape(shape, order=order)


class _Unpickler(pickle.Unpickler):
    """Imports nothing, so a pickle has nothing to run."""

    def find_class(self, module: str, name: str) -> Any:
        is_numpy = module.split(".")[0] == "numpy"
        if is_numpy and name in ("_reconstruct", "_frombuffer", "ndarray", "dtype"):
            return type(name, (_Inert,), {})  # A class of its own, since a pickle can alter it.
        if (module, name) == ("_codecs", "encode"):  # How Python 3 writes bytes for Python 2.
            return lambda text, _: text.encode("latin-1")
        raise pickle.UnpicklingError(f"it asks to run {module}.{name}, which is refused")
