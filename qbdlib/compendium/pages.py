"""An executed notebook as the Markdown of a handout."""

import base64
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qbdlib.compendium.chapter import as_text
from qbdlib.compendium.parameters import assignments

_SOLUTION = "*Solution.*"


def to_markdown(notebook: Any, folder: Path, solutions: bool, code: bool) -> str:
    """The figures are written into `folder`."""
    parts: list[str] = []
    solving = False
    for cell in notebook.cells:
        tags = cell.metadata.get("tags", [])
        if cell.cell_type == "markdown" and cell.source.strip() == "## Explore":
            break
        if "injected-parameters" in tags or ("solution" in tags and not solutions):
            continue
        if "parameters" in tags:
            blocks = [_parameters(notebook, cell.source)]
        elif cell.cell_type == "markdown":
            blocks = [cell.source]
        else:
            blocks = [_fenced(cell.source, "python")] * code + list(_outputs(cell, folder))
        text = "\n\n".join(blocks)
        if "solution" not in tags:
            parts.append(text)
        elif solving:
            parts[-1] += "\n" + _quoted(f"\n{text}")
        else:
            parts.append(_quoted(text if text.startswith(_SOLUTION) else f"{_SOLUTION}\n\n{text}"))
        solving = "solution" in tags
    return "\n\n".join(parts)


def _quoted(text: str) -> str:
    return "\n".join(f"> {line}" for line in text.split("\n"))


def _fenced(text: str, language: str = "") -> str:
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}{language}\n{text.rstrip()}\n{fence}"


def _parameters(notebook: Any, source: str) -> str:
    """The values that this run used, each with the comment on its default."""
    values = assignments(notebook, "parameters") | assignments(notebook, "injected-parameters")
    meanings = dict(re.findall(r"(?m)^(\w+) *=.*  # (.*)", source))
    rows = [(name, value, meanings.get(name, "")) for name, value in values.items()]
    lines = ["| " + " | ".join(map(as_text, row)) + " |" for row in rows]
    return "\n".join(["| parameter | value | meaning |", "|:--|:--|:--|", *lines]) if rows else ""


def _outputs(cell: Any, folder: Path) -> Iterator[str]:
    outputs = cell.get("outputs", [])
    for output, following in zip(outputs, [*outputs[1:], {}], strict=False):
        data, metadata = output.get("data", {}), output.get("metadata", {})
        svg = data.get("image/svg+xml") or metadata.get("svg")
        if svg or "image/png" in data:
            path = folder / f"{len(list(folder.iterdir()))}.{'svg' if svg else 'png'}"
            path.write_bytes(svg.encode() if svg else base64.b64decode(data["image/png"]))
            captioned = following.get("metadata", {}).get("role") == "caption"
            yield f"![{following['data']['text/markdown'] if captioned else ''}]({path.name}){{width=88%}}"
        elif metadata.get("role") == "table":
            caption, grid = data["text/markdown"].split("\n\n", 1)
            yield f"{grid}\nTable: {caption}"
        elif "text/markdown" in data:
            if metadata.get("role") != "caption":
                yield data["text/markdown"]
        elif output.get("name") == "stdout":
            printed = output["text"]
            sentences = all(line.endswith(".") for line in printed.splitlines())
            yield as_text(printed).strip() if sentences else _fenced(printed)
        elif "text/plain" in data:
            yield _fenced(data["text/plain"])
