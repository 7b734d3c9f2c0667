"""Budgets, as people write them."""

import math
import numbers
import re
import reprlib
import sys
from fractions import Fraction

from dvn_tf.errors import DvnError

Budget = int | float | str

_WRITTEN = re.compile(r"(\d{1,20}(?:\.\d{0,20})?|\.\d{1,20})\s*(%|b|bytes?|([kmgt])(i?)b?|)")


def parse_budget(budget: Budget | None, whole: int) -> int:
    """A budget in bytes. `whole` is what 100% stands for, and what no budget means."""
    if budget is None:
        return whole
    amount: Fraction | float = 0
    if isinstance(budget, str):
        if match := _WRITTEN.fullmatch(budget.strip().lower()):
            amount = Fraction(match[1])
            if match[2] == "%":
                amount *= Fraction(whole, 100)
            elif match[3]:
                amount *= (1024 if match[4] else 1000) ** ("kmgt".index(match[3]) + 1)
    elif isinstance(budget, numbers.Real) and not isinstance(budget, bool):
        amount = int(budget) if isinstance(budget, numbers.Integral) else float(budget)
    if not 1 <= amount < math.inf:
        raise DvnError(
            "a budget must be at least one byte, written like 40MB, 1.5 GiB, 25% or 300000; "
            f"got {reprlib.repr(budget)}"
        )
    return min(math.floor(amount), sys.maxsize)


def write_budget(count: int) -> str:
    """A short budget that holds `count` bytes: it is rounded up, to three digits."""
    step = 10 ** max(0, len(str(count)) - 3)
    count = -(-count // step) * step
    power = min((len(str(count)) - 1) // 3, 3)
    return f"{count / 1000**power:g}{('B', 'kB', 'MB', 'GB')[power]}"
