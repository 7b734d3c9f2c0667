"""The teacher's features, kept by each image's pixels, so that no photo passes through it twice."""

import contextlib
import sqlite3
from collections.abc import Iterator

import numpy as np

from dvn_tf.data import Split, cache
from dvn_tf.errors import DvnError
from dvn_tf.pretrained.teacher import PATCHES, Teacher
from dvn_tf.spec.progress import Progress
from dvn_tf.training.features import FeatureTable

BATCH = 8
_LOCK_SECONDS = 600
_SELECT = "SELECT features FROM images WHERE digest = ?"


@contextlib.contextmanager
def teacher_features(
    teacher: Teacher, images: Split, label: str, progress: Progress
) -> Iterator[FeatureTable]:
    """A row for each image. Each batch is stored when it is done, so a stopped run loses none."""
    digests = images.digests[:, 1].tolist()
    with cache.scratch_file() as file:
        table = FeatureTable(file, teacher.width)
        with _database(teacher, images.pixels.shape[1:]) as database:
            position = {digest: at for at, digest in enumerate(digests)}
            missing = [d for d in position if not database.execute(_SELECT, [d]).fetchall()]
            size = 4 * teacher.width * (len(missing) + len(images))
            cache.require_space(size, "the teacher's features")
            for start in range(0, len(missing), BATCH):
                batch = missing[start : start + BATCH]
                features = teacher.features(images.take([position[digest] for digest in batch]))
                if not np.isfinite(features).all():
                    raise DvnError(f"the teacher {teacher.source} gives NaN or infinity")
                with database:
                    rows = zip(batch, map(np.ndarray.tobytes, features), strict=True)
                    database.executemany("INSERT OR IGNORE INTO images VALUES (?, ?)", rows)
                progress(label, start + len(batch), len(missing))
            for digest in digests:
                [(stored,)] = database.execute(_SELECT, [digest]).fetchall()
                table.append(np.frombuffer(stored, np.float32))
        yield table


@contextlib.contextmanager
def _database(teacher: Teacher, shape: tuple[int, ...]) -> Iterator[sqlite3.Connection]:
    path = cache.cache_folder() / f"{cache.digest([teacher.fingerprint, PATCHES, shape])}.sqlite"
    try:
        with contextlib.closing(sqlite3.connect(path, timeout=_LOCK_SECONDS)) as database:
            database.execute(
                "CREATE TABLE IF NOT EXISTS images (digest INTEGER PRIMARY KEY, features BLOB)"
            )
            yield database
    except sqlite3.OperationalError as error:
        raise cache.cannot_write(error) from error
    except sqlite3.DatabaseError as error:
        raise DvnError(
            f'the cache of the teacher\'s features is damaged: {error}. Delete "{path}"'
        ) from error
