"""Loading the picture that a cell refers to, without a network, and sanitizing it for embedding."""

import base64
import io
import re
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, unquote_to_bytes
from xml.etree import ElementTree

from PIL import Image, ImageOps

from qbdlib.compendium.publishing.document import Cell, excerpt

_SVG = "http://www.w3.org/2000/svg"
_REMOTE = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:|[/\\]{2}")  # a single letter before a colon is a drive
_EMBEDDED_AS_THEY_ARE = ("PNG", "JPEG", "GIF")
_BROWSER_FORMATS = [*_EMBEDDED_AS_THEY_ARE, "WEBP", "BMP"]


class Picture(NamedTuple):
    """`width` is in pixels; an SVG has none, as it states its own size."""

    kind: str
    content: bytes
    width: int | None

    def as_address(self) -> str:
        return f"data:image/{self.kind};base64,{base64.b64encode(self.content).decode()}"


class _UnprintableError(Exception):
    """Why a picture is left out."""


def load(address: str, folder: Path, cell: Cell) -> Picture | None:
    """The picture at `address`, which is relative to `folder`; or None, and a warning."""
    try:
        content = _read(address.strip(), folder, cell)
        is_svg = content.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<")
        return _svg(content, cell) if is_svg else _raster(content, cell)
    except _UnprintableError as reason:
        cell.warn(f"the image {name_of(address)} is left out: {reason}")
    except (OSError, ValueError, SyntaxError, LookupError, Image.DecompressionBombError):
        cell.warn(f"the image {name_of(address)} is left out: it cannot be read as a picture")
    return None


def name_of(address: str) -> str:
    return excerpt(address.partition(";")[0]) if address.startswith("data:") else repr(unquote(address))


def _read(address: str, folder: Path, cell: Cell) -> bytes:
    if address.startswith("data:"):
        header, _, data = address.partition(",")
        return base64.b64decode(unquote(data)) if header.endswith(";base64") else unquote_to_bytes(data)
    if address.startswith("attachment:"):
        name = address.removeprefix("attachment:")
        forms = cell.attachments.get(name) or cell.attachments.get(unquote(name))
        if not forms:
            raise _UnprintableError("the cell has no such attachment")
        data = next(iter(forms.values()))
        return data.encode() if data.lstrip().startswith("<") else base64.b64decode(data)
    if _REMOTE.match(unquote(address)):
        raise _UnprintableError("handouts fetch nothing from a network; save it beside the notebook")
    path = folder / unquote(re.split("[?#]", address)[0])
    if not path.is_file():
        raise _UnprintableError("there is no such file beside the notebook")
    return path.read_bytes()


def _raster(content: bytes, cell: Cell) -> Picture:
    with Image.open(io.BytesIO(content), formats=_BROWSER_FORMATS) as image:
        upright = ImageOps.exif_transpose(image)
        if image.format != "MPO" and getattr(image, "is_animated", False):
            cell.warn("the PDF has only the first frame of an animation")
        kind = "JPEG" if image.format == "MPO" else str(image.format)  # a camera's JPEG, with its preview
    if kind in _EMBEDDED_AS_THEY_ARE:
        return Picture(kind.lower(), content, upright.width)
    png = io.BytesIO()
    upright.convert("RGBA").save(png, "PNG")
    return Picture("png", png.getvalue(), upright.width)


def _svg(content: bytes, cell: Cell) -> Picture:
    root = ElementTree.fromstring(content.strip())
    if root.tag not in ("svg", f"{{{_SVG}}}svg"):
        raise _UnprintableError("it cannot be read as a picture")
    is_unchanged = root.tag != "svg"
    if root.tag == "svg":
        root.set("xmlns", _SVG)
    if _remove_active_parts(root):
        cell.warn("the scripts, HTML and linked files within an SVG image are left out")
        is_unchanged = False
    return Picture("svg+xml", content.strip() if is_unchanged else ElementTree.tostring(root), None)


def _remove_active_parts(root: ElementTree.Element) -> bool:
    """Remove scripts, embedded HTML and external references, and return whether there were any."""
    removed = False
    for parent in list(root.iter()):
        for child in [child for child in parent if _local(child.tag) in ("script", "foreignObject")]:
            parent.remove(child)
            removed = True
        for name, value in list(parent.attrib.items()):
            inside = ("#", "http:", "https:") if _local(parent.tag) == "a" else ("#", "data:image/")
            if name.startswith("on") or (_local(name) == "href" and not value.strip().startswith(inside)):
                del parent.attrib[name]
                removed = True
    return removed


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def text_within(svg: bytes) -> str:
    """The characters that an SVG needs a font for."""
    labels = [part for part in ElementTree.fromstring(svg).iter() if _local(part.tag) == "text"]
    return "".join(text for label in labels for text in label.itertext())
