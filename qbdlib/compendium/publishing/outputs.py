"""The outputs of a code cell, each in the richest of its forms that can be printed."""

import base64
import html
import json
import re
from typing import Any

import ipywidgets

from qbdlib.compendium.publishing.document import Cell, Piece
from qbdlib.compendium.publishing.terminal import as_html
from qbdlib.compendium.publishing.typography import curl_possessives
from qbdlib.compendium.running.runner import warnings_of

_SVG = "image/svg+xml"
_PICTURES = [_SVG, "image/png", "image/jpeg", "image/gif", "image/webp", "image/bmp"]
# In JupyterLab's order of preference.
_MIME_TYPES = ["application/json", "text/html", "text/markdown", "text/latex", *_PICTURES, "text/plain"]
_WIDGET = "application/vnd.jupyter.widget-view+json"
_ACTIVE_HTML = re.compile(r"<(script|iframe)\b", re.IGNORECASE)
_FIGURE_WIDTH = "88%"  # of the page, at which a chapter's labels are the size of its captions
_FOLDER_IN_TRACEBACK = re.compile(r'(?m)^( *File (?:"|\x1b\[[\d;]*m)*)[^\n"\x1b]*[/\\]')


def role_of(output: Any) -> Any:
    """The role that `Chapter` gave to an output, such as "table" or "figure"; None for any other output."""
    return output.get("metadata", {}).get("role")


def output_pieces(outputs: list[Any], cell: Cell, is_chapter: bool) -> list[Piece]:
    pieces: list[Piece] = []
    for before, output in zip([{}, *outputs], outputs, strict=False):
        markdown = output.get("data", {}).get("text/markdown")
        if output.output_type == "stream":
            pieces.append(_stream(output, is_chapter))
        elif output.output_type == "error":
            pieces.append(_error(output, cell))
        elif markdown and role_of(output) == "table":
            pieces.append(Piece("table", markdown))
        elif markdown and role_of(output) == "caption" and role_of(before) == "figure":
            pieces[-1] = Piece("figure", f"{pieces[-1].text}\n\n{markdown}")
        else:
            pieces.append(_display(output, cell))
    return [piece for piece in pieces if piece.text]


def _stream(output: Any, is_chapter: bool) -> Piece:
    text = output.text
    if output.name == "stderr":
        return Piece("literal", as_html(_without_paths(output), is_error=True))
    lines = text.splitlines()
    if is_chapter and all(map(_is_sentence, lines)):
        sentences = "<br>".join(html.escape(curl_possessives(line)) for line in lines)
        return Piece("literal", f"<p>{sentences}</p>")
    return Piece("literal", as_html(text))


def _is_sentence(line: str) -> bool:
    return line.endswith(".") and line.isprintable() and line == " ".join(line.split())


def _without_paths(stderr: Any) -> str:
    """The text without the file paths and line numbers of warnings, which are specific to one machine."""
    text = str(stderr.text)
    for warning in warnings_of({"outputs": [stderr]}):
        category = re.escape(warning.partition(":")[0])
        text = re.sub(rf"(?m)^.*?:\d+: (?={category}:)", "", text)
    return _FOLDER_IN_TRACEBACK.sub(r"\1", text)


def _error(output: Any, cell: Cell) -> Piece:
    cell.warn(f"it ended in {output.ename}, whose traceback is printed")
    traceback = "\n".join(output.traceback) or f"{output.ename}: {output.evalue}"
    return Piece("literal", as_html(_FOLDER_IN_TRACEBACK.sub(r"\1", traceback), is_error=True))


def _display(output: Any, cell: Cell) -> Piece:
    data, metadata = dict(output.data), output.get("metadata", {})
    if role_of(output) == "figure" and "svg" in metadata:
        data[_SVG] = metadata["svg"]
    form = _choose_mime_type(data, cell)
    if form is None:
        return Piece("literal", "")
    content = data[form]
    if form == "application/json":
        return Piece("literal", as_html(json.dumps(content, indent=2, ensure_ascii=False)))
    if form == "text/html":
        return Piece("html", content)
    if form == "text/markdown":
        return Piece("markdown", content)
    if form == "text/latex":
        return Piece("html", f"<p>{html.escape(_displayed(content))}</p>")
    if form == "text/plain":
        return Piece("literal", as_html(content))
    size = {"width": _FIGURE_WIDTH} if role_of(output) in ("figure", "sliders") else metadata.get(form, {})
    return Piece("literal", _picture(form, content, size))


def _choose_mime_type(data: dict[str, Any], cell: Cell) -> str | None:
    """The best printable MIME type of an output, with a warning if a richer one is lost."""
    forms = [form for form in _MIME_TYPES if form in data]
    others = [form for form in data if form not in _MIME_TYPES]
    if _ACTIVE_HTML.search(data.get("text/html", "")) and any(form in data for form in _PICTURES):
        forms.remove("text/html")
        others.append("text/html")
    form = forms[0] if forms else None
    instead = f"its {form} form is printed instead" if form else "it is left out"
    if _WIDGET in data or _names_a_widget(data):
        cell.warn(f"a widget cannot be printed; {instead}")
    elif others and form != "text/html":
        cell.warn(f"an output of type {others[0]} cannot be printed; {instead}")
    return form


def _names_a_widget(data: dict[str, Any]) -> bool:
    """Whether the output is a widget's repr, such as "IntSlider(value=0)", which is all that a run keeps."""
    name, bracket, _ = data.get("text/plain", "").partition("(")
    kind = getattr(ipywidgets, name, None) if bracket else None
    return isinstance(kind, type) and issubclass(kind, ipywidgets.Widget)


def _displayed(latex: str) -> str:
    r"""`Math` and SymPy write a displayed formula as $\displaystyle ...$."""
    inline = re.fullmatch(r"\$\\displaystyle\b((?:\\.|[^\\$])*)\$", latex.strip(), re.DOTALL)
    return f"$${inline[1]}$$" if inline else latex


def _picture(form: str, content: str, size: dict[str, Any]) -> str:
    encoded = base64.b64encode(content.encode(errors="replace")).decode() if form == _SVG else content
    attributes = {"src": f"data:{form};base64,{''.join(encoded.split())}"}
    attributes |= {side: str(size[side]) for side in ("width", "height") if side in size}
    written = " ".join(f'{name}="{html.escape(value)}"' for name, value in attributes.items())
    return f"<p><img {written}></p>"
