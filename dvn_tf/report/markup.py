"""HTML in which everything is text unless it was made here."""

import html
from collections.abc import Iterable, Sequence

from dvn_tf.spec.words import percent


class Html(str):
    """Markup that is already escaped."""


def join(children: Iterable[object]) -> Html:
    """Children one after another. Any that is not `Html` is escaped."""
    return Html("".join(c if isinstance(c, Html) else html.escape(str(c)) for c in children))


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """An element. In an attribute's name, a last `_` is dropped and any other stands for `-`."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
    )
    end = "" if name in ("img", "input", "meta") else f"{join(children)}</{name}>"
    return Html(f"<{name}{written}>{end}")


def section(title: str, note: str, *children: object) -> Html:
    """A heading, a line of explanation, and the content."""
    return tag("section", tag("h2", title), tag("p", note, class_="note"), *children)


def figure(caption: object, *children: object) -> Html:
    """Content under a caption."""
    return tag("figure", tag("figcaption", caption), *children)


def side_by_side(children: Iterable[object]) -> Html:
    """As many in a row as fit."""
    return tag("div", *children, class_="grid")


def table(header: Sequence[object], rows: Iterable[Sequence[object]], names: int = 1) -> Html:
    """A table whose first `names` columns are words. A float is a share of 1; None is a dash."""

    def line(kind: str, values: Sequence[object]) -> Html:
        cells = (
            tag(kind, _written(value), **({"class_": "name"} if at < names else {}))
            for at, value in enumerate(values)
        )
        return tag("tr", *cells)

    body = tag("tbody", *(line("td", row) for row in rows))
    return tag("div", tag("table", tag("thead", line("th", header)), body), class_="scroll")


def _written(value: object) -> object:
    if isinstance(value, float):
        return percent(value)
    return "–" if value is None else f"{value:,}" if type(value) is int else value
