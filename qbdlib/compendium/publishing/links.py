"""Making every link lead somewhere, or saying that it does not."""

import re
from urllib.parse import unquote

from turbohtml import Element

from qbdlib.compendium.publishing.document import Cell, excerpt

_OUTSIDE = re.compile(r"(https?|ftp|mailto|tel):", re.IGNORECASE)


def resolve_links(cells: list[Cell]) -> None:
    """Leave links to addresses and to `data-anchor`s, and only those anchors that are needed."""
    anchors: dict[str, Element] = {}
    for cell in cells:
        for anchor in cell.body.select("[data-anchor]"):
            anchors.setdefault(anchor.attr("data-anchor") or "", anchor)
    needed = set()
    for cell in cells:
        for link in cell.body.select("a"):
            address = (link.attr("href") or "").strip()
            name = unquote(address[1:])
            if address.startswith("#") and name in anchors:
                link.attrs["href"] = f"#{name}"
                needed.add(anchors[name])
            elif _OUTSIDE.match(address):
                link.attrs["href"] = address
            else:
                cell.warn(
                    f"the link to {excerpt(address)} leads nowhere in a handout; only its text is printed"
                )
                link.unwrap()
    for cell in cells:
        for anchor in cell.body.select("[data-anchor]"):
            if anchor not in needed:
                anchor.decompose()
