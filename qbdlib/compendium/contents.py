"""The book's numbering, its division into parts, and the index of the sources.

A numbered item starts with a head in bold: its kind, its number and, in brackets, its title. If it comes
from a source, its name in that source follows a semicolon:

    **Lemma 1.2 (The stable range; Yen's Lemma 1).**
"""

import json
import re
from typing import NamedTuple

import pandas as pd

from qbdlib.compendium.home import all_notebooks, source_of

RESULTS = ("Theorem", "Proposition", "Lemma", "Corollary", "Algorithm", "Conjecture")  # share one counter
KINDS = (*RESULTS, "Table", "Figure", "Exercise")
CHAPTER = r"F?\d{1,2}"
NUMBER = rf"{CHAPTER}\.\d{{1,2}}"
TAG = rf"\\tag\{{(?P<number>{NUMBER})\}}"  # of an equation
TITLE = re.compile(rf"# (?P<number>{CHAPTER})\. (?P<title>.+)")
HEAD = re.compile(
    rf"^\*\*(?P<kind>{'|'.join(KINDS)}) (?P<number>{NUMBER})"
    r"(?: \((?P<title>[^;\n]*?)(?:; (?P<origin>[^\n]*?))?\))?\.\*\*",
    re.MULTILINE,
)
_OWNERS = {
    "yen": "Yen's",
    "he_alfa": "He and Alfa's",
    "zhou_gans": "Zhou and Gans's",
    "kanhai": "Kanhai's",
}


class Head(NamedTuple):
    """The parsed head of a numbered item. `origin` is its name in a source, or empty."""

    kind: str
    number: str
    title: str
    origin: str

    @property
    def source(self) -> str:
        """Yen, for the origin "Yen's Lemma 1"."""
        return self.origin.partition("'s ")[0]

    @property
    def name_in_source(self) -> str:
        return self.origin.partition("'s ")[2]


def heads(markdown: str) -> list[Head]:
    return [Head(**found.groupdict("")) for found in HEAD.finditer(markdown)]


def number_of(notebook: str) -> str:
    """The chapter number in a notebook's name: 2 for 02_yen_methods, and F1 for F1_markov_chains."""
    return re.sub(r"^0(?=\d)", "", notebook.partition("_")[0])


def parts(preface: str) -> dict[str, str]:
    """The title of each chapter's part, by the name of its notebook, from the table in the preface's text."""
    found: dict[str, str] = {}
    part = ""
    for row in preface.splitlines():
        if begun := re.match(r"\| ([IVX]+\. [^|]+?) \|", row):
            part = f"Part {begun[1]}"
        if part and row.startswith("|"):
            found |= dict.fromkeys(re.findall(r"(\w+)\.(?:ipynb|html)", row), part)
    return found


def head_of(kind: str, number: str, item: str, title: str | None, source: str | None) -> str:
    """The head of a table or a figure. An `item` such as "Table 5.2" is its name in the source."""
    names = [title or item]
    if source and re.match(r"(Table|Figure) \d", item):
        owner = _OWNERS.get(source, "the source's")
        names.append(f"{owner} {item}")
    return f"{kind} {number} ({'; '.join(names)})"


def in_order(name: str) -> tuple[int, list[str]]:
    """The key that sorts a source's names by kind and then by number, with Table 5.9 before Table 5.10."""
    words = name.replace(".", " ").split()
    kind = words[0] if words else ""
    return KINDS.index(kind) if kind in KINDS else -1, [word.zfill(3) for word in words]


def index() -> pd.DataFrame:
    """Every result, table and figure of the sources, by the notebook that states or regenerates it."""
    rows = {}
    for path in all_notebooks():
        if source_of(path.stem):
            cells = json.loads(path.read_bytes())["cells"]
            text = "\n".join("".join(cell["source"]) for cell in cells)
            results = [head.name_in_source for head in heads(text) if head.origin]
            items = re.findall(r'chapter\.(?:table|matrix|figure)\(\s*"([^"]+)"', text)
            rows[path.stem] = {
                "results": "; ".join(results),
                "tables and figures": "; ".join(item for item in items if not item.startswith("Exercise")),
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("notebook")
