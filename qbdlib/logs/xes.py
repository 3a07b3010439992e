"""Rows of text from an event log in XES (IEEE 1849), the XML format of process mining.

Each event is a row. Its trace's attributes get the prefix "case:", and the column "trace" tells the traces
apart, even where their names are missing or the same.
"""

import re
from collections.abc import Iterator
from xml.parsers import expat

from qbdlib.errors import InvalidModelError
from qbdlib.logs.records import Record, Row, named_rows

TRACE, TIMESTAMP = "trace", "time:timestamp"
_CHUNK = 2**20
_VALUES = {"string", "date", "int", "float", "boolean", "id"}


def is_xes(text: str) -> bool:
    """Whether it is XML whose first element is a log."""
    prologue = r"\s*(<\?.*?\?>\s*|<!--.*?-->\s*|<!DOCTYPE[^\[>]*(\[.*?\])?\s*>\s*)*+"
    return bool(re.match(prologue + r"<(\w+:)?log[\s/>]", text[:20_000], re.DOTALL))


class _Events:
    """Collects one record for each event while the parser runs. `_path` names the open elements."""

    def __init__(self) -> None:
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._open, self._close
        self.parser.StartDoctypeDeclHandler = self._refuse_entities
        self.finished: list[Record] = []
        self._path: list[str] = []
        self._traces = 0
        self._trace: dict[str, str] = {}
        self._events: list[tuple[int, dict[str, str]]] = []

    def _refuse_entities(self, *_: object) -> None:
        raise InvalidModelError("the XES file has a DOCTYPE, which XES does not use: remove it")

    def _open(self, name: str, attributes: dict[str, str]) -> None:
        tag, within = name.rpartition(":")[2], self._path[1:]
        self._path.append(tag)
        if tag == "trace" and not within:
            self._traces += 1
            self._trace = {TRACE: f"trace {self._traces}"}
        elif tag == "event" and within == ["trace"]:
            self._events.append((self.parser.CurrentLineNumber, {}))
        elif tag in _VALUES and within == ["trace"]:
            self._trace[f"case:{attributes.get('key', '')}"] = attributes.get("value", "")
        elif tag in _VALUES and within == ["trace", "event"]:
            self._events[-1][1][attributes.get("key", "")] = attributes.get("value", "")

    def _close(self, name: str) -> None:
        if self._path.pop() == "trace" and len(self._path) == 1:
            self.finished += [(line, event | self._trace) for line, event in self._events]
            self._events = []


def _records(text: str) -> Iterator[Record]:
    events = _Events()
    for first in range(0, len(text), _CHUNK):
        try:
            events.parser.Parse(text[first : first + _CHUNK], first + _CHUNK >= len(text))
        except expat.ExpatError as error:
            raise InvalidModelError(f"the file is not valid XES ({error})") from None
        yield from events.finished
        events.finished = []


def xes_rows(text: str) -> Iterator[Row]:
    return named_rows(_records(text.lstrip()), "the XES file has no trace with an event")
