"""Rendering printed text as a terminal would: with ANSI colours, and without what was overwritten."""

import html
import re
from itertools import groupby
from typing import NamedTuple

# A colour code, any other escape sequence, or one character.
_TOKEN = re.compile(r"\x1b\[([\d;]*)m|\x1b\[[\d;?]*[@-~]|\x1b\][^\x07\x1b\n]*(?:\x07|\x1b\\)|(.)", re.DOTALL)
_TAB = 8
# JupyterLab's eight colours, and then their intense forms.
_PALETTE = [
    *("#3e424d", "#e75c58", "#00a250", "#ddb62b", "#208ffb", "#d160c4", "#60c6c8", "#c5c1b4"),
    *("#282c36", "#b22b31", "#007427", "#b27d12", "#0065ca", "#a03196", "#258f8f", "#a1a6b2"),
]
_CUBE = [0, 95, 135, 175, 215, 255]  # the six levels of red, green and blue in colours 16 to 231
_FIRST_GREY = 232


class _Pen(NamedTuple):
    """The CSS of a character."""

    color: str = ""
    background_color: str = ""
    font_weight: str = ""
    text_decoration: str = ""


# What each code of ECMA-48's "select graphic rendition" changes.
_CODES = {
    0: _Pen()._asdict(),
    1: {"font_weight": "bold"},
    4: {"text_decoration": "underline"},
    22: {"font_weight": ""},
    24: {"text_decoration": ""},
    39: {"color": ""},
    49: {"background_color": ""},
    **dict(zip([*range(30, 38), *range(90, 98)], ({"color": c} for c in _PALETTE), strict=True)),
    **dict(zip([*range(40, 48), *range(100, 108)], ({"background_color": c} for c in _PALETTE), strict=True)),
}
_EXTENDED = {38: "color", 48: "background_color"}


def as_html(text: str, is_error: bool = False) -> str:
    """A <pre> element, or nothing if the text is blank."""
    screen = _screen(text)
    while screen and screen[-1][0].isspace():
        screen.pop()
    spans = []
    for pen, run in groupby(screen, lambda written: written[1]):
        characters = html.escape("".join(character for character, _ in run))
        css = "; ".join(f"{key.replace('_', '-')}: {value}" for key, value in pen._asdict().items() if value)
        spans.append(f'<span style="{css}">{characters}</span>')
    kind = "stderr" if is_error else "stdout"
    return f'<pre class="{kind}">{"".join(spans)}</pre>' if spans else ""


def _screen(text: str) -> list[tuple[str, _Pen]]:
    """Each character that stays visible, and the pen that wrote it."""
    screen: list[tuple[str, _Pen]] = []
    pen = _Pen()
    line_start = cursor = 0
    for token in _TOKEN.finditer(text):
        codes, character = token.groups()
        if codes is not None:
            pen = _changed(pen, [int(code[:3] or 0) for code in codes.split(";")])
        elif character == "\n":
            screen.append((character, pen))
            line_start = cursor = len(screen)
        elif character == "\r":
            cursor = line_start
        elif character == "\b":
            cursor = max(line_start, cursor - 1)
            del screen[cursor : cursor + 1]
        elif character == "\t":
            gap = _TAB - (cursor - line_start) % _TAB
            screen[cursor : cursor + gap] = [(" ", pen)] * gap
            cursor += gap
        elif character and character >= " ":
            screen[cursor : cursor + 1] = [(character, pen)]
            cursor += 1
    return screen


def _changed(pen: _Pen, codes: list[int]) -> _Pen:
    while codes:
        match codes:
            case [code, 5, number, *rest] if code in _EXTENDED:
                change = {_EXTENDED[code]: _numbered_colour(number)}
            case [code, 2, red, green, blue, *rest] if code in _EXTENDED:
                change = {_EXTENDED[code]: f"rgb({red}, {green}, {blue})"}
            case [code, *rest]:
                change = _CODES.get(code, {})
        pen = pen._replace(**change)
        codes = rest
    return pen


def _numbered_colour(number: int) -> str:
    """One of xterm's 256 colours."""
    if number < len(_PALETTE):
        return _PALETTE[number]
    if number >= _FIRST_GREY:
        grey = 8 + 10 * (number - _FIRST_GREY)
        return f"rgb({grey}, {grey}, {grey})"
    red, rest = divmod(number - len(_PALETTE), 36)
    green, blue = divmod(rest, 6)
    return f"rgb({_CUBE[red]}, {_CUBE[green]}, {_CUBE[blue]})"
