"""usage: dvn report RUN... [--out=FILE] [--nophotos]

Writes one self-contained page about a run, or one that compares several.
"""

from absl import flags

import dvn_tf
from dvn_tf.spec.words import printable


def define(values: flags.FlagValues) -> None:
    """Adds this command's flags."""
    text = "The page to write. By default RUN/report.html, or comparison.html for several runs."
    flags.DEFINE_string("out", None, text, flag_values=values)
    text = (
        "--nophotos leaves photos and paths out of the page, and without --out, out of the run too."
    )
    flags.DEFINE_bool("photos", True, text, flag_values=values)


def run(values: flags.FlagValues, positional: list[str]) -> None:
    """Writes the page, and prints its path."""
    page = dvn_tf.write_report(*positional, out=values.out, photos=values.photos)
    print(printable(str(page)))
