"""HTML and SVG elements. Whatever is not itself an element is escaped, so names from the model stay text."""

from __future__ import annotations

from html import escape


class Markup(str):
    """Text that is already HTML."""


def element(name: str, /, *children: object, **attributes: object) -> Markup:
    """Return an element with its children and attributes. Write `class_` for `class`, and `_` for a hyphen."""
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(_text(value))}"' for key, value in attributes.items()
    )
    inside = "".join(child if isinstance(child, Markup) else escape(str(child)) for child in children)
    return Markup(f"<{name}{pairs}>{inside}</{name}>")


def figure(name: str, title: str, caption: str, *content: Markup) -> Markup:
    """Return a figure with a heading and a caption, whose id is `name`."""
    return element("figure", element("h2", title), *content, element("figcaption", caption), id=name)


def legend(colours: dict[str, str], signs: dict[str, str] | None = None) -> Markup:
    """Return a legend that has a swatch for each name in `colours`, and a character for each name in `signs`."""
    keys = (
        element("span", element("i", style=f"background:{colour}"), name) for name, colour in colours.items()
    )
    others = (element("span", f"{sign} {name}") for name, sign in (signs or {}).items())
    return element("p", *keys, *others, class_="legend")


def _text(value: object) -> str:
    return f"{value:.1f}" if isinstance(value, float) else str(value)
