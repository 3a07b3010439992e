"""The part of CSS that is printed: colours, weight, slant, lines and alignment."""

import contextlib
import re

from PIL import ImageColor
from turbohtml import Element
from turbohtml.cssom import StyleDeclaration, StyleSheet

from qbdlib.compendium.publishing.document import Cell

_COLOURS = ("color", "background-color")
_KEYWORDS = {
    "font-weight": {"bold": "bold", "bolder": "bold", **dict.fromkeys(["600", "700", "800", "900"], "bold")},
    "font-style": {"italic": "italic", "oblique": "italic"},
    "text-decoration": {"underline": "underline", "line-through": "line-through"},
    "text-align": {"left": "left", "center": "center", "right": "right"},
}
_SHORTHANDS = {"background": "background-color", "background-image": "background-color"}
# What tags and attributes mean in a browser's own style sheet.
_BY_TAG = {
    **{tag: {"font-weight": "bold"} for tag in ("b", "strong", "summary")},
    **{tag: {"font-style": "italic"} for tag in ("i", "em", "cite", "dfn", "var")},
    **{tag: {"text-decoration": "underline"} for tag in ("u", "ins")},
    **{tag: {"text-decoration": "line-through"} for tag in ("s", "del", "strike")},
    "center": {"text-align": "center"},
    "mark": {"background-color": "yellow"},
}
_BY_ATTRIBUTE = {
    "color": "color",
    "bgcolor": "background-color",
    "align": "text-align",
    "width": "width",
    "height": "height",
}
_ALPHA = re.compile(r"rgba\((.*),\s*([\d.]+)\s*\)")


def declarations(root: Element) -> dict[Element, dict[str, str]]:
    """The CSS that is set on each element: by its tag and attributes, by <style>, and by its own `style`."""
    declared = {source: _implied(source) for source in root.iter_elements(include_self=True)}
    rules = [rule for sheet in root.select("style") for rule in StyleSheet(sheet.text).rules]
    # A rule that names an id outranks one that does not, and otherwise the later wins.
    for rule in sorted(rules, key=lambda rule: "#" in rule.selector_text):
        with contextlib.suppress(ValueError):  # a browser, too, skips a selector that it does not know
            for source in root.select(rule.selector_text):
                declared[source] |= _as_dict(rule.style)
    for source in root.select("[style]"):
        declared[source] |= style_of(source)
    return declared


def _implied(source: Element) -> dict[str, str]:
    present = [key for key in _BY_ATTRIBUTE if key in source.attrs]
    by_attribute = {_BY_ATTRIBUTE[key]: (source.attr(key) or "").lower() for key in present}
    hidden = {"display": "none"} if "hidden" in source.attrs else {}
    return _BY_TAG.get(source.tag, {}) | by_attribute | hidden


def _as_dict(style: StyleDeclaration) -> dict[str, str]:
    return {_SHORTHANDS.get(name, name): style[name].lower() for name in style}


def style_of(source: Element) -> dict[str, str]:
    return _as_dict(StyleDeclaration.parse(source.attr("style") or ""))


def printable(declared: dict[str, str], cell: Cell) -> dict[str, str]:
    """The printable declarations. Each value is one of the keywords above, or a colour as #rrggbb."""
    if re.search(r"gradient\(|url\(", declared.get("background-color", "")):
        cell.warn("bars and pictures in a background are not printed")
    kept = {name: _colour(declared.get(name, "")) for name in _COLOURS}
    kept |= {name: words.get(declared.get(name, ""), "") for name, words in _KEYWORDS.items()}
    return {name: value for name, value in kept.items() if value}


def as_css(style: dict[str, str]) -> str:
    return "; ".join(f"{name}: {value}" for name, value in style.items())


def _colour(css: str) -> str:
    """The colour as #rrggbb, blended with white paper; "" if it is transparent or not understood."""
    translucent = _ALPHA.fullmatch(css)
    try:
        channels = ImageColor.getrgb(f"rgb({translucent[1]})" if translucent else css)[:3]
        opacity = min(1.0, float(translucent[2])) if translucent else 1.0
    except ValueError:
        return ""
    blended = [round(opacity * min(channel, 255) + (1 - opacity) * 255) for channel in channels]
    return "#" + bytes(blended).hex() if opacity else ""
