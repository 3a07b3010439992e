"""Rewriting the TeX that MathJax accepts and pandoc does not: macros, tags and references."""

import re
from itertools import accumulate

from qbdlib.compendium.publishing.document import Cell

_COMMENT = re.compile(r"(\\.)|%.*")
_DEFINITION = re.compile(
    r"\\(?P<command>(?:re)?newcommand|providecommand|DeclareMathOperator|def)(?![A-Za-z])(?P<star>\*?)\s*"
    r"(?:\{\s*(?P<braced>\\\w+)\s*\}|(?P<bare>\\[A-Za-z]+))\s*"
    r"(?P<options>(?:\[[^\]]*\]\s*)*)(?P<arguments>(?:#\d)*)(?=\{)"
)
_ROW_TOKEN = re.compile(r"\\(?:begin|end)\{[^}]*\}|\\(?:tag\*?|label)\s*(?=\{)|\\.|[{}]", re.DOTALL)
_REFERENCE = re.compile(r"\\(eq)?ref\{([^{}]*)\}")
_OLD_FONT = re.compile(r"\{\s*\\(rm|bf|it|cal|sf|tt)(?![A-Za-z])")
_NESTING = {"{": 1, "}": -1, r"\left": 1, r"\right": -1}
_MAX_NESTING = 16  # pandoc's time can double with each level, and is a few seconds at this one
# pandoc reads these and then drops them.
_COLOUR = re.compile(r"\\color\b")
_RULE = re.compile(r"\\h(?:dash)?line\b|\\begin\{array\}\s*\{[^}]*[|:]")


def _group(tex: str, start: int) -> tuple[str, int]:
    """The content of the braces that open at `start`, and the position after them."""
    depth = 0
    for token in re.finditer(r"\\.|[{}]", tex[start:]):
        depth += {"{": 1, "}": -1}.get(token[0], 0)
        if depth == 0:
            return tex[start + 1 : start + token.start()], start + token.end()
    return tex[start + 1 :], len(tex)


def is_too_deep(tex: str) -> bool:
    steps = (_NESTING.get(token, 0) for token in re.findall(r"\\[A-Za-z]+|\\.|[{}]", tex))
    return max(accumulate(steps), default=0) > _MAX_NESTING


def dropped(tex: str, rules_lost: bool) -> list[str]:
    """What will be missing in print."""
    missing = []
    if _COLOUR.search(tex):
        missing.append("its colours")
    if rules_lost or _RULE.search(tex):
        missing.append("the rules of its array")
    return missing


class Rewriter:
    """Rewrites the formulas of one notebook.

    Macros persist from one formula to the next, and a label may be cited before it is defined.
    """

    def __init__(self) -> None:
        self._macros: dict[str, str] = {}
        self._tags: dict[str, str] = {}

    def rewrite(self, tex: str) -> str:
        """Expand tags and attach macros. Call it on each formula in order.

        A formula that only defines macros gives an empty string.
        """
        tex = _COMMENT.sub(lambda match: match[1] or "", tex)
        tex = self._take_definitions(_with_new_fonts(tex)).strip()
        if not tex:
            return ""
        tex = self._place_tags(tex)
        return self._definitions_for(tex) + tex

    def resolve(self, tex: str, cell: Cell) -> str:
        """Replace references by their tags. Call it after every formula has been rewritten."""

        def cite(reference: re.Match[str]) -> str:
            if reference[2] not in self._tags:
                cell.warn(rf"{reference[0]} names no equation with a \tag, so it is printed as ???")
            tag = self._tags.get(reference[2], "???")
            return _as_text(f"({tag})" if reference[1] else tag)

        return _REFERENCE.sub(cite, tex)

    def _take_definitions(self, tex: str) -> str:
        while match := _DEFINITION.search(tex):
            name = match["braced"] or match["bare"]
            body, end = _group(tex, match.end())
            if match["command"] == "DeclareMathOperator":
                body = rf"\operatorname{match['star']}{{{body}}}"
            count = match["arguments"].count("#")
            options = f"[{count}]" if count else match["options"].strip()
            self._macros[name] = rf"\newcommand{{{name}}}{options}{{{body}}}"
            tex = tex[: match.start()] + tex[end:]
        return tex

    def _definitions_for(self, tex: str) -> str:
        """Only the macros that `tex` needs, directly or not, so that a bad one spoils no other formula."""
        needed: dict[str, str] = {}
        unread = [tex]
        while unread:
            for name in re.findall(r"\\[A-Za-z]+|\\.", unread.pop()):
                if name in self._macros and name not in needed:
                    needed[name] = self._macros[name]
                    unread.append(needed[name])
        return "".join(needed.values())

    def _place_tags(self, tex: str) -> str:
        """Write each tag at the end of its row, and note the tag of each label."""
        row_depth = 1 if re.match(r"\\begin\{(align|flalign|eqnarray|gather|multline|equation)", tex) else 0
        gap = r"&& \quad" if re.match(r"\\begin\{(align|flalign)\*?\}", tex) else r"\qquad"
        written, tag, shown, label = "", "", "", ""
        depth = position = 0
        has_bare_rows = False
        while True:
            token = _ROW_TOKEN.search(tex, position)
            text = token[0] if token else ""
            written += tex[position : token.start() if token else None]
            ends_row = not token or (depth == row_depth and text.startswith((r"\\", r"\end")))
            if ends_row:
                if tag:
                    written += f" {gap} {_as_text(shown)}"
                    self._tags[label] = tag
                tag = label = ""
            if not token:
                return rf"\begin{{gathered}}{written}\end{{gathered}}" if has_bare_rows else written
            position = token.end()
            if text.startswith(r"\tag"):
                tag, position = _group(tex, position)
                shown = tag if "*" in text else f"({tag})"
            elif text.startswith(r"\label"):
                label, position = _group(tex, position)
            else:
                written += text
                depth += text.startswith(("{", r"\begin")) - text.startswith(("}", r"\end"))
                has_bare_rows |= depth == 0 and text == r"\\"


def _with_new_fonts(tex: str) -> str:
    r"""Replace old font commands, so that {\rm d} becomes {\mathrm{d}}."""
    while match := _OLD_FONT.search(tex):
        content, end = _group(tex, match.start())
        letters = content.partition(match[1])[2].strip()
        tex = rf"{tex[: match.start()]}{{\math{match[1]}{{{letters}}}}}{tex[end:]}"
    return tex


def _as_text(tag: str) -> str:
    """A tag is text, with any mathematics between dollars."""
    return "".join(part if index % 2 else rf"\text{{{part}}}" for index, part in enumerate(tag.split("$")))
