"""Unpacks archives into the cache, within limits and never outside their folder."""

import contextlib
import gzip
import lzma
import os
import posixpath
import re
import shutil
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from dvn_tf.data import cache
from dvn_tf.errors import DvnError
from dvn_tf.spec.progress import Progress

MAX_BYTES = 250 * 10**9
MAX_FILES = 5_000_000
MAX_DEPTH = 64
_COUNT_FILE = ".dvn-files"
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, gzip.BadGzipFile)
_CLASHES = (FileExistsError, IsADirectoryError, NotADirectoryError)


def unpack(path: Path, progress: Progress) -> Path:
    """The folder that holds a zip or tar archive's files."""

    def build(folder: Path) -> None:
        with _reporting_damage(path):
            (_unzip if is_zip(path) else _untar)(path, folder, progress)
        (folder / _COUNT_FILE).unlink(missing_ok=True)
        (folder / _COUNT_FILE).write_text(_file_count(folder))

    def is_whole(folder: Path) -> bool:
        return (folder / _COUNT_FILE).is_file() and (
            folder / _COUNT_FILE
        ).read_text() == _file_count(folder)

    return cache.cached(("archive", str(path)), cache.file_stamp(path), build, is_whole)


def is_zip(path: Path) -> bool:
    """`zipfile` looks at a file's end, where a plain tar may hold a zip or a .docx."""
    return zipfile.is_zipfile(path) and not is_tar(path)


def is_tar(path: Path) -> bool:
    try:
        return tarfile.is_tarfile(path)
    except (EOFError, zlib.error):
        return True  # A damaged one, which unpacking reports.


def _file_count(folder: Path) -> str:
    """The count of unpacked files, which shows when a cleaner has been through the cache."""
    return str(sum(name != _COUNT_FILE for _, _, names in os.walk(folder) for name in names))


def decompress(path: Path) -> Path:
    """The plain form of a file that may be packed with gzip or xz."""
    with path.open("rb") as file:
        head = file.read(2)
    if head not in (b"\x1f\x8b", b"\xfd7"):
        return path

    def build(folder: Path) -> None:
        opener = gzip.GzipFile if head == b"\x1f\x8b" else lzma.LZMAFile
        with _reporting_damage(path), opener(path) as packed, (folder / "plain").open("wb") as out:
            while block := packed.read(2**20):
                _check_size(path, out.tell() + len(block), 1)
                out.write(block)

    return cache.cached(("packed", str(path)), cache.file_stamp(path), build) / "plain"


def _unzip(path: Path, folder: Path, progress: Progress) -> None:
    links = []
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        size = sum(member.file_size for member in members)
        _check_size(path, size, len(members))
        cache.require_space(size, f'"{path}" unpacked')
        for done, member in enumerate(members, 1):
            name = member.filename.replace("\\", "/")
            if member.flag_bits & 0x1:
                raise DvnError(f'an archive must have no password; "{path}" has. Unpack it first')
            if not member.flag_bits & 0x800:  # macOS and zip write UTF-8 without saying so.
                with contextlib.suppress(UnicodeError):
                    name = name.encode("cp437").decode()
            target = folder if name == "/" else _inside(folder, name, path)  # Some list their top.
            (target if name.endswith("/") else target.parent).mkdir(parents=True, exist_ok=True)
            with archive.open(member) as content:
                if stat.S_ISLNK(member.external_attr >> 16):
                    to = posixpath.join(posixpath.dirname(name), os.fsdecode(content.read(4096)))
                    links.append((target, _inside(folder, to, path)))
                elif not name.endswith("/"):
                    with target.open("wb") as file:
                        shutil.copyfileobj(content, file)
            progress("Unpacking", done, len(members))
    # Last, so that nothing is ever written through a link.
    for link, target in links:
        link.symlink_to(os.path.relpath(target, link.parent))


def _untar(path: Path, folder: Path, progress: Progress) -> None:
    size, total = 0, path.stat().st_size
    with path.open("rb") as file, tarfile.open(fileobj=file) as archive:
        for count, member in enumerate(archive, 1):
            size += member.size
            _check_size(path, size, count, member.name.count("/"))
            if member.size > 2**24:
                cache.require_space(member.size, f'"{member.name}" unpacked')
            archive.extract(member, folder, set_attrs=False, filter="data")
            progress("Unpacking", min(file.tell(), total - 1), total)
        # Reading to the end is what makes gzip compare its checksum.
        while archive.fileobj is not None and archive.fileobj.read(2**20):
            size += 2**20
            _check_size(path, size, 0)
    progress("Unpacking", total, total)


def _inside(folder: Path, name: str, archive: Path) -> Path:
    parts = posixpath.normpath(name.replace("\\", "/")).split("/")
    if parts[0] in ("", "..") or re.match("[A-Za-z]:$", parts[0]) or Path(*parts).drive:
        raise DvnError(
            f'an archive\'s files and links must stay inside it; "{archive}" points outside, '
            f'to "{name}". Pack it again with relative paths'
        )
    _check_size(archive, 0, 0, len(parts))
    return folder.joinpath(*parts)


def _check_size(path: Path, size: int, files: int, depth: int = 0) -> None:
    if depth > MAX_DEPTH:
        raise DvnError(f'an archive may nest {MAX_DEPTH} folders; "{path}" has {depth}')
    if size > MAX_BYTES or files > MAX_FILES:
        raise DvnError(
            f"an archive may unpack to at most {MAX_BYTES / 1e9:g} GB and {MAX_FILES:,} files; "
            f'"{path}" reaches {size / 1e9:,.1f} GB and {files:,} files. Unpack it yourself, '
            "and give the folder"
        )


@contextlib.contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except tarfile.FilterError as error:
        raise DvnError(
            f'an archive\'s files and links must stay inside it; in "{path}", '
            f"{error}. Pack it again with relative paths"
        ) from error
    except (*_DAMAGE, *_CLASHES, EOFError, KeyError, NotImplementedError) as error:
        reason = str(error).splitlines()[0].rstrip(":") if str(error) else type(error).__name__
        raise DvnError(
            f'cannot unpack "{path}": {reason}. It is damaged, cut short or of an unusual kind: '
            "fetch it again, or unpack it yourself and give the folder"
        ) from error
