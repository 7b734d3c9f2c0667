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
from typing import IO

from dvn_tf.data import cache
from dvn_tf.data.readers.archive_names import tar_encoding, zip_names
from dvn_tf.errors import DvnError
from dvn_tf.spec.progress import Progress

MAX_BYTES = 250 * 10**9
MAX_FILES = 5_000_000
MAX_DEPTH = 64
_COUNT_FILE = ".dvn-files"
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, gzip.BadGzipFile)
_CLASHES = (FileExistsError, IsADirectoryError, NotADirectoryError)


def unpack(path: Path, progress: Progress, encoding: str | None = None) -> tuple[Path, set[str]]:
    """The folder that holds a zip or tar archive's files, and the names whose encoding is unknown.

    `encoding` is that of the names which are not UTF-8.
    """
    names: list[str] = []
    undecoded: set[str] = set()
    if zipped := is_zip(path):
        with _reporting_damage(path), zipfile.ZipFile(path) as archive:
            names, undecoded = zip_names(archive.infolist(), encoding)

    def build(folder: Path) -> None:
        writer = _Writer(path, folder)
        with _reporting_damage(path):
            if zipped:
                _unzip(path, names, writer, progress)
            else:
                _untar(path, tar_encoding(path, encoding), writer, progress)
            writer.make_links()
        (folder / _COUNT_FILE).unlink(missing_ok=True)
        (folder / _COUNT_FILE).write_text(_file_count(folder))

    def is_whole(folder: Path) -> bool:
        return (folder / _COUNT_FILE).is_file() and (
            folder / _COUNT_FILE
        ).read_text() == _file_count(folder)

    stamp = cache.file_stamp(path), cache.digest(names)
    purpose = ("archive", str(path), *([encoding] if encoding else []))
    return cache.cached(purpose, stamp, build, is_whole), undecoded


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


class _Writer:
    """Writes an archive's members inside one folder, without their owners or permissions.

    Links are made last, so nothing is ever written through one. `tarfile`'s own filter is not
    used, because Python has it only from 3.11.4.
    """

    def __init__(self, archive: Path, folder: Path) -> None:
        self._archive, self._folder = archive, folder
        self._links: dict[Path, Path] = {}

    def add_folder(self, name: str) -> None:
        self._path(name).mkdir(parents=True, exist_ok=True)

    def add_file(self, name: str, content: IO[bytes]) -> None:
        with self._new_path(name).open("wb") as file:
            shutil.copyfileobj(content, file)

    def add_link(self, name: str, target: str) -> None:
        """Adds a symbolic link, whose target is relative to the link's folder."""
        target = posixpath.join(posixpath.dirname(name), target)
        self._links[self._new_path(name)] = self._path(target)

    def add_hard_link(self, name: str, target: str) -> None:
        """Adds a second name for an earlier member."""
        earlier = self._path(target)
        if earlier == self._path(name):
            return
        if earlier in self._links:
            self._links[self._new_path(name)] = self._links[earlier]
        elif earlier.is_file():
            self._new_path(name).hardlink_to(earlier)
        else:
            raise tarfile.ReadError(f'"{name}" links to "{target}", which it lacks')

    def make_links(self) -> None:
        for link, target in self._links.items():
            link.symlink_to(os.path.relpath(target, link.parent))

    def _path(self, name: str) -> Path:
        return _inside(self._folder, name, self._archive)

    def _new_path(self, name: str) -> Path:
        """Makes room for a member, which replaces an earlier one of its name."""
        path = self._path(name)
        if path.is_dir():
            raise IsADirectoryError(f'"{name}" is both a file and a folder')
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        self._links.pop(path, None)
        return path


def _unzip(path: Path, names: list[str], writer: _Writer, progress: Progress) -> None:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        size = sum(member.file_size for member in members)
        _check_size(path, size, len(members))
        cache.require_space(size, f'"{path}" unpacked')
        for done, (member, name) in enumerate(zip(members, names, strict=True), 1):
            if member.flag_bits & 0x1:
                raise DvnError(f'an archive must have no password; "{path}" has. Unpack it first')
            with archive.open(member) as content:
                if stat.S_ISLNK(member.external_attr >> 16):
                    writer.add_link(name, os.fsdecode(content.read(4096)))
                elif not name.endswith("/"):
                    writer.add_file(name, content)
                elif name != "/":  # Some archives list their top.
                    writer.add_folder(name)
            progress("Unpacking", done, len(members))


def _untar(path: Path, encoding: str | None, writer: _Writer, progress: Progress) -> None:
    size, total = 0, path.stat().st_size
    with path.open("rb") as file, tarfile.open(fileobj=file, encoding=encoding) as archive:
        for count, member in enumerate(archive, 1):
            size += member.size
            _check_size(path, size, count)
            if member.size > 2**24:
                cache.require_space(member.size, f'"{member.name}" unpacked')
            name = member.name.lstrip("/")  # as tar itself does
            if member.isdir():
                writer.add_folder(name)
            elif member.issym():
                writer.add_link(name, member.linkname)
            elif member.islnk():
                writer.add_hard_link(name, member.linkname.lstrip("/"))
            elif content := archive.extractfile(member):
                writer.add_file(name, content)
            else:
                raise DvnError(
                    f'an archive may hold files, folders and links; "{name}" in "{path}" is a '
                    "device or a pipe. Pack it again without that"
                )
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
    except (*_DAMAGE, *_CLASHES, EOFError, KeyError, NotImplementedError) as error:
        reason = str(error).splitlines()[0].rstrip(":") if str(error) else type(error).__name__
        raise DvnError(
            f'cannot unpack "{path}": {reason}. It is damaged, cut short or of an unusual kind: '
            "fetch it again, or unpack it yourself and give the folder"
        ) from error
