"""Executed notebooks as handouts: Markdown, then pandoc, then HTML or Typst. No TeX and no network."""

import re
import sys
import tempfile
from pathlib import Path
from typing import Any

from qbdlib._files import write_whole
from qbdlib.compendium.home import CompendiumError
from qbdlib.compendium.pages import to_markdown
from qbdlib.compendium.reproduce import run_all
from qbdlib.compendium.runner import parse_notebook, read_notebook

_MARKDOWN = "markdown-raw_html-raw_tex-raw_attribute-citations-auto_identifiers-yaml_metadata_block"
_PAGE = """
#set page(paper: "a4", margin: 2.2cm, numbering: "1")
#set text(font: "New Computer Modern", size: 10.5pt)
#set par(justify: true)
#set figure(numbering: none)
#set table(inset: (x: 5pt, y: 3.5pt))
#set table(stroke: (_, y) => (bottom: if y == 0 { 0.6pt } else { 0.2pt + luma(200) }))
#show heading: set block(above: 1.5em, below: 0.9em)
#show heading.where(level: 1): it => pagebreak(weak: true) + it
#show figure.where(kind: table): it => context {
  set block(breakable: measure(it, width: 16cm).height > 22cm)
  it
}
#show figure.where(kind: table): set figure.caption(position: top)
#show figure.caption: it => block(sticky: true, text(size: 9.5pt, it))
#show figure: set block(above: 1.6em, below: 1.6em)
#show quote.where(block: true): set block(above: 1em, below: 1.6em)
#show quote.where(block: true): it => block(
  stroke: (left: 1.5pt + luma(170)), inset: (left: 10pt, y: 2pt), breakable: false, it.body
)
#show raw.where(block: true): block.with(fill: luma(245), inset: 6pt, width: 100%)
#show table: set par(justify: false)
#show table: it => context {
  let fit = calc.min(1, 16cm / measure(text(size: 9pt, it)).width)
  text(size: calc.max(7pt, 9pt * fit), it)
}
"""
_COVER = """
#v(4cm)
#text(24pt)[Matrix-analytic queueing theory]

#text(13pt)[The qbdlib compendium]
#v(2cm)
#outline(depth: 1, title: none)
"""
_STYLE = """<style>
body { max-width: 52em; font-family: Georgia, serif; } figure { margin: 1.5em 0; text-align: center; }
math { font-family: "Latin Modern Math", "STIX Two Math", "Cambria Math", "DejaVu Math TeX Gyre", math; }
html { background: white; } blockquote { color: inherit; margin-left: 0; }
table { font-size: 0.85em; width: fit-content; max-width: 100%; margin: 2em auto; }
caption { text-align: left; min-width: 26em; } th, td { padding: 0.15em 0.6em; }
pre { white-space: pre-wrap; background: #f4f4f4; }
</style>"""


def _pandoc(markdown: str, target: str, *options: str) -> str:
    import pypandoc

    # Without a wide page, pandoc would fix the tables' column widths from their source text.
    return str(pypandoc.convert_text(markdown, target, _MARKDOWN, ["--columns=100000", *options]))


def _pdf(body: str, folder: Path) -> bytes:
    import typst

    # An exercise stays on the page of its solution.
    body = re.sub(r"(?m)^(#strong\[Exercise .*)\n\n(?=#quote)", r"#block(sticky: true)[\1]\n\n", body)
    (folder / "handout.typ").write_text(_PAGE + body, encoding="utf-8")
    try:
        return bytes(typst.compile(str(folder / "handout.typ"), ignore_system_fonts=True))
    except typst.TypstError as error:
        raise CompendiumError(f"cannot typeset the handout: {error}") from None


def make_handouts(jobs: dict[Path, dict[str, Any]], out: Path, solutions: bool, code: bool) -> bool:
    """False if a notebook fails. Stored outputs are used unless it has parameters or was never run."""
    try:
        import pypandoc  # noqa: F401
        import typst  # noqa: F401
    except ImportError:
        raise CompendiumError(
            "handouts need pandoc and Typst: install qbdlib with its `handouts` extra"
        ) from None
    notebooks = {path: read_notebook(path) for path in jobs}
    unrun = {
        path for path in jobs if any(cell.get("execution_count", 0) is None for cell in notebooks[path].cells)
    }
    for path, outcome in run_all({path: jobs[path] for path in jobs if jobs[path] or path in unrun}):
        if outcome.error:
            print(outcome.error, file=sys.stderr)
            return False
        notebooks[path] = parse_notebook(outcome.files[f"notebooks/{path.stem}.ipynb"].decode())
    edition, bodies = "_solutions" * solutions, []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "style.html").write_text(_STYLE)
        page = [
            "--standalone",
            "--mathml",
            "--metadata=lang:en",
            "--embed-resources",
            f"--resource-path={folder}",
            f"-H{folder / 'style.html'}",
        ]
        for path, notebook in notebooks.items():
            markdown = to_markdown(notebook, folder, solutions, code)
            bodies.append(_pandoc(markdown, "typst"))
            write_whole(out / f"{path.stem}{edition}.pdf", _pdf(bodies[-1], folder))
            write_whole(
                out / f"{path.stem}{edition}.html",
                _pandoc(markdown, "html", *page, f"--metadata=pagetitle:{path.stem}"),
            )
        if len(bodies) > 1:
            write_whole(out / f"compendium{edition}.pdf", _pdf(_COVER + "\n".join(bodies), folder))
    print(f"{len(bodies)} handout{'s' * (len(bodies) > 1)} written to {out}")
    return True
