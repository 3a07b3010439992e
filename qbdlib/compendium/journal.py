"""How a running chapter hands its results and ledger entries to the runner.

Each is appended as a line of JSON when it is made, so none depends on the notebook reaching its end.
"""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

FILE = "journal.jsonl"


def _append(line: dict[str, Any]) -> None:
    if out := os.environ.get("QBDLIB_OUT"):
        Path(out).mkdir(parents=True, exist_ok=True)
        with Path(out, FILE).open("a", encoding="utf-8") as file:
            file.write(json.dumps(line) + "\n")


def add_results(results: dict[str, float]) -> None:
    _append({"results": results})


def add_entries(chapter: str, item: str, entries: Sequence[Sequence[str]]) -> None:
    _append({"table": [chapter, item], "entries": entries})


def read(content: bytes) -> tuple[list[list[str]], dict[str, float]]:
    """The ledger entries and the results. If a table or a result was recorded twice, the last one counts."""
    tables: dict[tuple[str, ...], list[list[str]]] = {}
    results: dict[str, float] = {}
    *whole_lines, _incomplete_line = content.split(b"\n")
    for line in map(json.loads, whole_lines):
        if "table" in line:
            tables[tuple(line["table"])] = line["entries"]
        else:
            results |= line["results"]
    return [entry for entries in tables.values() for entry in entries], results
