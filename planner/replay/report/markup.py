"""The page is built as a tree, so a name can only ever be text."""

from collections.abc import Mapping, Sequence
from xml.etree.ElementTree import Element

from broker.common.text import escape_control

Child = Element | str | None


def tag(name: str, /, *children: Child, **attributes: str | float) -> Element:
    """`tag("p.note", ...)` is `<p class="note">`. A child that is None is left out."""
    name, *classes = name.split(".")
    element = Element(
        name, {key.replace("_", "-"): escape_control(str(value)) for key, value in attributes.items()}
    )
    if classes:
        element.set("class", " ".join(classes))
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif child and len(element):
            element[-1].tail = (element[-1].tail or "") + escape_control(child)
        elif child:
            element.text = (element.text or "") + escape_control(child)
    return element


def table(lines: Sequence[Sequence[Child]], kind: str = "counts") -> Element:
    """A table whose first line names the columns, and first column the rows. It scrolls in a narrow window."""
    heads, *rows = lines
    head = tag("tr", *(tag("th", _capitalised(text), scope="col") for text in heads))
    body = (tag("tr", tag("th", row[0], scope="row"), *(tag("td", cell) for cell in row[1:])) for row in rows)
    return tag("div.scroll", tag(f"table.{kind}", tag("thead", head), tag("tbody", *body)))


def _capitalised(text: Child) -> Child:
    return text[:1].upper() + text[1:] if isinstance(text, str) else text


def legend(entries: Mapping[str, str]) -> Element:
    """A legend, from each mark's class and its label."""
    return tag("ul.legend", *(tag("li", tag(f"i.{kind}"), label) for kind, label in entries.items()))


def folded(summary: str, *children: Child) -> Element:
    """Content that the reader opens."""
    return tag("details", tag("summary", summary), *children)
