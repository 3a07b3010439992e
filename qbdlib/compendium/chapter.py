"""What a notebook calls to show a result, store it and enter it in the ledger.

Files are written only into the folder that the runner names in QBDLIB_OUT, so opening a notebook, or running
it under nbval or plain papermill, changes nothing on disk.
"""

import base64
import html
import io
import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import ipywidgets
import pandas as pd
from IPython.display import publish_display_data
from matplotlib.figure import Figure

from qbdlib._files import write_atomically
from qbdlib.compendium import contents, journal, ledger
from qbdlib.compendium.contents import index as index  # notebooks import it from here
from qbdlib.compendium.home import CompendiumError, source_of
from qbdlib.compendium.markdown_tables import Labels, markdown_table
from qbdlib.display import to_svg
from qbdlib.display.matrices import matrix_tex
from qbdlib.errors import QbdError

_WIDGET = "application/vnd.jupyter.widget-view+json"
_MAX_MATRIX_ORDER = 16  # rows or columns of a matrix shown in full; the largest published one has 15
_publish: Callable[..., None] = publish_display_data


def _markdown(text: str, role: str) -> None:
    _publish({"text/markdown": text, "text/plain": text}, {"role": role})


class Chapter:
    """The tables, figures and ledger entries of one notebook.

    `as_printed` means that the parameters are those of the source publication, so that results are compared
    with the published values. If `numbered`, tables and figures are numbered as in the book, in the order in
    which they are made.
    """

    def __init__(self, name: str, as_printed: bool = True, numbered: bool = False) -> None:
        self.name, self.source = name, source_of(name)
        self._printed = ledger.published(self.source) if self.source and as_printed else {}
        self._entries: dict[str, list[ledger.Entry]] = {}
        self._numbered = numbered
        self._made: dict[str, list[str]] = {"Table": [], "Figure": []}

    def _write(self, folder: str, item: str, suffix: str, content: str) -> None:
        if out := os.environ.get("QBDLIB_OUT"):
            slug = re.sub(r"[^a-z0-9]+", "_", f"{self.source or self.name} {item}".lower()).strip("_")
            write_atomically(Path(out, folder, slug + suffix), content)

    def _head(self, kind: str, item: str, title: str | None) -> str:
        """The bold heading of a table or figure. A cell that is run again keeps its number."""
        if not self._numbered:
            return f"**{title or item}.**"
        made = self._made[kind]
        if item not in made:
            made.append(item)
        number = f"{contents.number_of(self.name)}.{made.index(item) + 1}"
        return f"**{contents.head_of(kind, number, item, title, self.source)}.**"

    def _enter(
        self, item: str, frame: pd.DataFrame, explanations: Sequence[ledger.Explanation]
    ) -> list[ledger.Entry]:
        """Store a table, and enter a verdict in the ledger for each of its published values."""
        values = ledger.cells(frame)
        columns = list(map(str, frame.columns))
        header = [str(frame.index.name or ""), *columns]
        rows = map(str, frame.index)
        body = [[row, *(ledger.stored(values[row, name]) for name in columns)] for row in rows]
        self._write("data/results", item, ".csv", ledger.to_csv(header, body))
        entries = self._entries[item] = []
        for (row, column), printed in self._printed.get(item, {}).items():
            value = values.get((row, column))
            verdict, note = ledger.judge(printed, value, row, column, explanations)
            fields = item, row, column, printed, ledger.stored(value), verdict, note
            entries.append(ledger.Entry(self.source or "", *fields, self.name))
        journal.add_entries(self.name, item, entries)
        return entries

    def say(self, *sentences: str) -> None:
        """A paragraph of Markdown, for prose that depends on the parameters."""
        _markdown(" ".join(filter(None, sentences)), "prose")

    def table(
        self,
        item: str,
        frame: pd.DataFrame,
        caption: str,
        digits: int = 4,
        explanations: Sequence[ledger.Explanation] = (),
        title: str | None = None,
        labels: Labels = None,
        abreast: int = 1,
        percent: Collection[str] = (),
    ) -> None:
        """Show and store a table. A printed value that differs from ours follows it in brackets.

        `title` is shown in place of `item`, and `labels` in place of the names of rows and columns, which are
        the ledger's keys. A long, narrow table can be split into `abreast` parts, set side by side. The
        columns named in `percent` are shown as percentages.
        """
        entries = self._enter(item, frame, explanations)
        heading = f"{self._head('Table', item, title)} {caption} {self._compared(entries)}"
        body = markdown_table(frame, digits, entries, labels, abreast, percent)
        _markdown(f"{heading}\n\n{body}\n", "table")

    def matrix(
        self,
        item: str,
        frame: pd.DataFrame,
        name: str,
        caption: str,
        blocks: Sequence[int] | None = None,
        column_blocks: Sequence[int] | None = None,
        digits: int = 5,
        explanations: Sequence[ledger.Explanation] = (),
    ) -> None:
        """Like `table`, but shown as the matrix `name`, with rules between blocks of the given sizes."""
        entries = self._enter(item, frame, explanations)
        values = frame.to_numpy(float)
        tex = matrix_tex(values, blocks, column_blocks or blocks, digits, most=_MAX_MATRIX_ORDER)
        self.say(f"{caption} {self._compared(entries)}\n\n$${name} = {tex}$$")

    @staticmethod
    def _tally(entries: list[ledger.Entry]) -> str:
        found = Counter(entry.verdict for entry in entries)
        tally = ", ".join(f"{found[verdict]} {verdict}" for verdict in ledger.VERDICTS if found[verdict])
        return tally.replace("erratum", "errata") if found["erratum"] > 1 else tally

    def _compared(self, entries: list[ledger.Entry]) -> str:
        """The sentence in a caption that reports the comparison with the published values."""
        if not entries:
            return ""
        if self._numbered and [entry.verdict for entry in entries] == ["match"]:
            return "*The published value agrees.*"
        lead = f"The source prints {len(entries):,} of these values" if self._numbered else "Against print"
        return f"*{lead}: {self._tally(entries)}.*"

    def figure(
        self, item: str, figure: Figure, caption: str, steady: bool = True, title: str | None = None
    ) -> None:
        """Show and store a figure as SVG, so that nbval checks its coordinates.

        A figure that is not `steady` (reproducible on every machine), such as a plot of rounding errors, is
        shown as a PNG, which nbval skips. Its SVG is then kept in the metadata, for handouts.
        """
        svg = to_svg(figure)
        self._write("figures", item, ".svg", svg)
        data, metadata = {"image/svg+xml": svg}, {"role": "figure"}
        if not steady:
            png = io.BytesIO()
            figure.savefig(png, format="png", dpi=130, metadata={"Software": None})
            data = {"image/png": base64.b64encode(png.getvalue()).decode()}
            metadata["svg"] = svg
        _publish(data | {"text/plain": item}, metadata)
        _markdown(f"{self._head('Figure', item, title)} {caption}", "caption")

    def record(self, /, **results: float) -> None:
        """Record scalar results, which a batch run collects in its table."""
        journal.add_results({name: float(value) for name, value in results.items()})

    def explore(self, draw: Callable[..., Figure], **ranges: tuple[float, float, float, float]) -> None:
        """Show a figure with sliders, each given as (low, high, step, start).

        Without a kernel, the figure is shown at the starting values.
        """
        draw_svg = _as_svg(draw)
        box = _sliders(draw_svg, ranges)
        still = draw_svg(**{name: bounds[3] for name, bounds in ranges.items()})
        view = {"version_major": 2, "version_minor": 0, "model_id": box.model_id}
        _publish({_WIDGET: view, "image/svg+xml": still, "text/plain": "sliders"}, {"role": "sliders"})

    def finish(self) -> None:
        """Show the tally, and fail if a printed value is unexplained, unless the runner will report it."""
        entries = [entry for entries in self._entries.values() for entry in entries]
        bad = [entry for entry in entries if entry.verdict == "unexplained"]
        if bad and not os.environ.get("QBDLIB_OUT"):
            raise CompendiumError("; ".join(map(describe, bad[:10])))
        if entries:
            text = f"This chapter holds {len(entries):,} printed values: {self._tally(entries)}."
            text += " A match is within one unit of the last printed digit, before our value is rounded."
            if any(entry.verdict != "match" for entry in entries):
                text += " In the tables, a printed value that differs is in brackets,"
                text += " and bold if it is wrong."
            _markdown(text, "tally")


def describe(entry: ledger.Entry) -> str:
    """One line that locates an unexplained entry and gives both of its values."""
    place = f"{entry.source}, {entry.item}, row {entry.row}, column {entry.column}"
    return f"unexplained: {place}: printed {entry.printed}, computed {entry.computed or 'nothing'}"


def _as_svg(draw: Callable[..., Figure]) -> Callable[..., str]:
    """Wrap `draw` to return SVG. The last result is cached, since `explore` asks for the first twice."""
    return lru_cache(maxsize=1, typed=True)(lambda **values: to_svg(draw(**values)))


def sliders(draw: Callable[..., Figure], **ranges: tuple[float, float, float, float]) -> Any:
    """A box of sliders whose last child shows the figure, or why there is none."""
    return _sliders(_as_svg(draw), ranges)


def _sliders(draw_svg: Callable[..., str], ranges: dict[str, tuple[float, float, float, float]]) -> Any:
    controls = {}
    for name, (low, high, step, start) in ranges.items():
        kind = ipywidgets.IntSlider if isinstance(step, int) else ipywidgets.FloatSlider
        controls[name] = kind(start, min=low, max=high, step=step, description=name, continuous_update=False)
    picture = ipywidgets.HTML()

    def redraw(_: object = None) -> None:
        try:
            svg = draw_svg(**{name: control.value for name, control in controls.items()})
            picture.value = f'<img src="data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}">'
        except QbdError as error:
            picture.value = f"<p>No picture: {html.escape(str(error))}.</p>"

    for control in controls.values():
        control.observe(redraw, "value")
    redraw()
    return ipywidgets.VBox([*controls.values(), picture])
