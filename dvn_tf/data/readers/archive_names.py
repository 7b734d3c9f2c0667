"""The names in an archive. Windows writes them in its locale's code page, and does not say so."""

import contextlib
import logging
import re
import struct
import tarfile
import zlib
from collections.abc import Collection
from pathlib import Path
from zipfile import ZipInfo

from dvn_tf.data.listing import Listing, class_name
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import some

_log = logging.getLogger(__name__)
_UTF8_FLAG = 0x800
_UNICODE_PATH_FIELD = 0x7075
# One Windows saves tables in the first code page, and the names in a zip in the second.
_OEM_CODE_PAGES = {"cp1250": "cp852", "cp1251": "cp866", "cp1252": "cp850", "cp1253": "cp737"}
_OEM_CODE_PAGES |= {"cp1254": "cp857", "cp1255": "cp862", "cp1257": "cp775", "iso8859-1": "cp850"}


def zip_names(members: list[ZipInfo], encoding: str | None) -> tuple[list[str], set[str]]:
    """Each member's path, and the file and folder names whose encoding is unknown.

    Those are read in code page 437, which is the format's default.
    """
    names = [member.filename for member in members]
    raw = {
        at: member.orig_filename.encode("cp437")
        for at, member in enumerate(members)
        if not member.flag_bits & _UTF8_FLAG and not member.orig_filename.isascii()
    }
    # macOS and zip write UTF-8 without saying so.
    choices = ["utf-8", encoding, _OEM_CODE_PAGES.get(encoding or "")]
    readings = [reading for choice in choices if choice and (reading := _decoded(raw, choice))]
    unknown: set[str] = set()
    if readings:
        for at, name in (_decoded(raw, "utf-8") or max(readings, key=_letter_count)).items():
            names[at] = name
    else:
        # The names of files set the order of a stored run's images, and matter for nothing else.
        in_folders = any(not name.rpartition(b"/")[0].isascii() for name in raw.values())
        for at, name_bytes in raw.items():
            stated = _unicode_path(members[at], name_bytes) if in_folders else None
            if known := stated or _decoded({at: name_bytes}, "utf-8").get(at):
                names[at] = known
            elif names[at] == members[at].orig_filename:
                unknown.update(name for name in names[at].split("/") if not name.isascii())
    return [name.replace("\\", "/") for name in names], unknown


def tar_encoding(path: Path, encoding: str | None) -> str | None:
    """`encoding`, unless the tar's names are all UTF-8 and it is thus meant for a table."""
    if encoding:
        with tarfile.open(path, encoding="utf-8") as archive:
            if any(re.search("[\udc80-\udcff]", member.name) for member in archive):
                return encoding
    return None


def check_names(listing: Listing, undecoded: Collection[str], archive: Path) -> None:
    """Refuses names of an unknown encoding where they garble a class or hide a table's image."""
    if escaped := [name for name in listing.classes if re.search(r"\\x[89a-f][\da-f]", name)]:
        raise DvnError(encoding_needed(archive, escaped))
    if not undecoded:
        return
    text = "/".join(map(class_name, undecoded))
    classes = [name for name in listing.classes if not name.isascii() and name in text]
    files = map(listing.images.name, range(len(listing.labels)))
    is_hidden = any(not file.isascii() and not Path(file).exists() for file in files)
    if is_hidden or not all(map(_is_western, classes)):
        raise DvnError(encoding_needed(archive, classes or undecoded))
    if classes:
        _log.warning(
            '"%s" does not state the encoding of its names. If the classes %s look wrong, give '
            "it, such as ,encoding=cp852.",
            *(archive, some(classes)),
        )


def encoding_needed(archive: Path, names: Collection[str]) -> str:
    return (
        f'the names in an archive must be in a known encoding; "{archive}" has '
        f"{some(sorted(names), 3)}. Add the encoding of the computer that packed it: "
        ",encoding=gbk or big5 for Chinese, cp932 for Japanese, cp949 for Korean, cp866 for "
        "Russian, cp852 for Central European or cp850 for Western European languages"
    )


def _decoded(raw: dict[int, bytes], encoding: str) -> dict[int, str]:
    """All the names in this encoding, or none if one of them is not valid in it."""
    with contextlib.suppress(UnicodeError):
        if not encoding.startswith(("utf-16", "utf-32")):  # That would be a table's encoding.
            return {at: name.decode(encoding) for at, name in raw.items()}
    return {}


def _letter_count(names: dict[int, str]) -> int:
    return sum(map(str.isalpha, "".join(names.values())))


def _unicode_path(member: ZipInfo, raw: bytes) -> str | None:
    """The UTF-8 name that WinRAR and others add, which `zipfile` reads only from Python 3.12."""
    extra = member.extra
    while len(extra) >= 4:
        field, size = struct.unpack("<HH", extra[:4])
        if field == _UNICODE_PATH_FIELD and extra[5:9] == struct.pack("<L", zlib.crc32(raw)):
            return extra[9 : 4 + size].decode(errors="replace").replace("\0", "")
        extra = extra[4 + size :]
    return None


def _is_western(name: str) -> bool:
    """Whether a name looks like "Äpfel" or "café", which code page 437 reads correctly."""
    words = [word for word in re.findall(r"[A-Za-z\x80-\uffff]+", name) if not word.isascii()]
    return all(
        re.fullmatch("[A-Za-zÀ-ÖØ-öø-ÿ]+", word)
        and (re.search("[A-Za-z]", word) or word in "àéè")
        and not re.search("[À-ÿ]{3}", word)
        and (word[1:] == word[1:].lower() or word.isupper())
        for word in words
    )
