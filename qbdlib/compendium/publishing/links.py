"""Resolving links, with a warning for each one that has no target."""

import re
from urllib.parse import unquote

from turbohtml import Element

from qbdlib.compendium.publishing.document import Cell, excerpt
from qbdlib.compendium.publishing.references import place_of

_OUTSIDE = re.compile(r"(https?|ftp|mailto|tel):", re.IGNORECASE)


def resolve_links(cells: list[Cell], in_book: bool) -> None:
    """Keep only the links to external addresses and to `data-anchor`s, and remove unused anchors.

    In the book, a link may also lead to another chapter, so all of the book's anchors are kept.
    """

    def is_book_anchor(name: str) -> bool:
        return in_book and place_of(name) is not None

    anchors: dict[str, Element] = {}
    for cell in cells:
        for anchor in cell.body.select("[data-anchor]"):
            anchors.setdefault(anchor.attr("data-anchor") or "", anchor)
    needed = {anchor for name, anchor in anchors.items() if is_book_anchor(name)}
    for cell in cells:
        for link in cell.body.select("a"):
            address = (link.attr("href") or "").strip()
            name = unquote(address[1:])
            if address.startswith("#") and name in anchors:
                link.attrs["href"] = f"#{name}"
                needed.add(anchors[name])
            elif _OUTSIDE.match(address) or (address.startswith("#") and is_book_anchor(name)):
                link.attrs["href"] = address
            else:
                target = excerpt(address)
                cell.warn(f"the link to {target} leads nowhere in a handout; only its text is printed")
                link.unwrap()
    for cell in cells:
        for anchor in cell.body.select("[data-anchor]"):
            if anchor not in needed:
                anchor.decompose()
