"""A document as one HTML page that needs no other file."""

from copy import deepcopy
from pathlib import Path

from turbohtml import Element

from qbdlib.compendium.publishing.document import Cell, Document, element
from qbdlib.compendium.publishing.pandoc import convert_html

_HEAD = Path(__file__).with_name("head.html")


def to_page(document: Document) -> str:
    metadata = ["--metadata=lang:en", f"--variable=pagetitle:{element('p', document.path.stem).inner_html}"]
    return convert_html(
        document.as_html(_marked), "html", "--standalone", f"--include-in-header={_HEAD}", *metadata
    )


def _marked(cell: Cell) -> str:
    """The cell's HTML, in which filter.lua is told to pass on what pandoc's reader would change."""
    body = deepcopy(cell.body)
    for formula in body.select("[data-mathml]"):
        formula.replace_with(Element("span", {"data-raw": formula.attr("data-mathml")}))
    for anchor in body.select("[data-anchor]"):
        anchor.replace_with(Element("span", {"id": anchor.attr("data-anchor")}))
    for picture in body.select("img"):
        picture.attrs["role"] = "img"
        picture.replace_with(Element("span", {"data-raw": picture.html}))
    for listing in body.select("pre"):
        if language := listing.attr("data-language"):
            listing.replace_with(Element("pre", {"class": language}, [element("code", listing.text)]))
        else:
            listing.replace_with(Element("div", {"data-raw": listing.html}))
    return body.inner_html
