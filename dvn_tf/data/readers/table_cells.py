"""The marks in columns of 0 and 1, and the lists that a cell may hold."""

import ast
import re

from dvn_tf.data.listing import is_number

ON = re.compile(r"(?i)1([.,]0*)?(e\+?0+)?|true|yes")
FLAG = re.compile(r"(?i)[01]([.,]0*)?(e\+?0+)?|true|false|yes|no")
_LIST = re.compile(r"""[\[({]\s*["']|\[\s*\]""")


def are_flags(values: list[str]) -> bool:
    """Whether a column is one of 0 and 1, but for mistakes. A grade from 0 to 4 is not."""
    others = [value for value in values if not FLAG.fullmatch(value)]
    grades = [value for value in others if is_number(value) and int(value) > 1]
    return len(others) < 0.3 * len(values) and len(grades) < max(2, 0.02 * len(values))


def listed_in(cell: str, *, unquoted: bool) -> list[str] | None:
    """The items of a list in Python's or JSON's form, or of Label Studio's choices.

    With `unquoted`, [3, 7] and [cat, dog] are lists too. Otherwise they may be a class's name.
    """
    if _LIST.match(cell):
        # NumPy prints no commas, and Python would join such items into one.
        text = re.sub(r"""(?<=[^,\[({\s:]["'])\s+(?=["'])""", ", ", cell)
        try:
            value = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            return None
        items = value.get("choices") if isinstance(value, dict) else value
        return list(map(str, items)) if isinstance(items, list | tuple | set) else None
    if unquoted and cell.startswith("[") and cell.endswith("]"):
        return cell[1:-1].split("," if "," in cell else None)
    return None
