"""Which files count, by the options `include=` and `exclude=`."""

import fnmatch
import functools
import os
import re
from dataclasses import dataclass
from pathlib import Path

from dvn_tf.data.listing import class_name
from dvn_tf.data.readers.records import Records
from dvn_tf.data.source import Source
from dvn_tf.errors import DvnError


@dataclass(frozen=True)
class FileFilter:
    """Patterns for the paths below `root`. The default keeps every file."""

    root: Path = Path()
    include: str | None = None
    exclude: str | None = None

    @classmethod
    def of(cls, source: Source, root: Path) -> "FileFilter":
        return cls(root, source.include, source.exclude)

    def __bool__(self) -> bool:
        return bool(self.include or self.exclude)

    def __str__(self) -> str:
        options = {"include": self.include, "exclude": self.exclude}
        return " and ".join(f"{name}={value}" for name, value in options.items() if value)

    def keeps(self, image: str) -> bool:
        is_included = not self.include or self._matches(self.include, image)
        return is_included and not self.excludes(image)

    def excludes(self, path: str) -> bool:
        """Whether `exclude=` names a path. Unlike `include=`, it applies to tables too."""
        return self.exclude is not None and self._matches(self.exclude, path)

    def require_some(self, images: list[str]) -> None:
        """Refuses patterns that leave none of a source's images."""
        if images and not any(map(self.keeps, images)):
            raise DvnError(
                f'{self} must leave some images; it leaves none of those in "{self.root}", such '
                f'as "{self._relative(images[0])}". A pattern is a name or a path, such as *.jpg'
            )

    def report(self, records: Records, files: list[str], images: list[str]) -> None:
        """Counts the images that were filtered out, and warns of a pattern that did nothing."""
        records.leave_out(f"images by {self}", (i for i in images if not self.keeps(i)))
        if self.exclude and not any(map(self.excludes, files)):
            records.warnings.append(f'exclude={self.exclude} matches no file in "{self.root}".')

    def _matches(self, patterns: str, path: str) -> bool:
        is_absolute = Path(patterns).is_absolute() and str(self.root) in patterns
        text = path.replace(os.sep, "/") if is_absolute else self._relative(path)
        return _compiled(patterns).match(f"/{class_name(text)}/") is not None

    def _relative(self, path: str) -> str:
        return path.removeprefix(f"{self.root}{os.sep}").replace(os.sep, "/")


@functools.cache
def _compiled(patterns: str) -> re.Pattern[str]:
    """Matches /PATH/ if one of the patterns, joined by +, matches some whole names in it."""
    globs = []
    for pattern in {patterns, *patterns.split("+")}:
        glob = class_name(pattern).replace("\\", "/").removeprefix("./").strip("/")
        globs += [glob, glob.replace("**/", "")]
    return re.compile("|".join(fnmatch.translate(f"*/{glob}/*") for glob in globs), re.IGNORECASE)
