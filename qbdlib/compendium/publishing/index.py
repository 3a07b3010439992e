"""The book's index: where each source's results appear, the other results, and the defined terms."""

from collections.abc import Iterable
from typing import NamedTuple

from qbdlib.compendium.contents import RESULTS, in_order
from qbdlib.compendium.publishing.references import Anchor


class Line(NamedTuple):
    """One entry of the index: its text, and the anchors that it links to."""

    text: str
    links: list[Anchor]


def _curled(text: str) -> str:
    return text.replace("'", "’")


def sections(anchors: Iterable[Anchor]) -> dict[str, list[Line]]:
    """The lines of the index by heading: one for each source, then the other results, then the terms."""
    by_source: dict[str, list[Anchor]] = {}
    own: list[Line] = []
    terms: dict[str, list[Anchor]] = {}
    for anchor in anchors:
        head = anchor.head
        if head.origin:
            by_source.setdefault(head.source, []).append(anchor)
        elif head.kind in RESULTS:
            own.append(Line(_curled(f"{head.kind} {head.number}: {head.title}"), [anchor]))
        elif head.kind == "Term":
            terms.setdefault(_curled(head.title), []).append(anchor)
    index = {}
    for source, found in by_source.items():
        lines = []
        for anchor in sorted(found, key=lambda anchor: in_order(anchor.head.name_in_source)):
            lines.append(Line(_curled(f"{anchor.head.name_in_source}: {anchor.head.title}"), [anchor]))
        index[f"From {source}"] = lines
    index["Other results"] = own
    index["Terms"] = [Line(term, terms[term]) for term in sorted(terms, key=str.casefold)]
    return {heading: lines for heading, lines in index.items() if lines}
