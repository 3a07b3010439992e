"""Running chapters in parallel, and gathering their results and the ledger."""

import sys
from collections.abc import Generator
from contextlib import closing
from pathlib import Path
from typing import Any

from qbdlib._files import write_atomically
from qbdlib.compendium import ledger
from qbdlib.compendium.chapter import describe
from qbdlib.compendium.home import all_notebooks, source_of
from qbdlib.compendium.ledger import Entry
from qbdlib.compendium.running.destination import Destination, check_names_differ, choose_folder
from qbdlib.compendium.running.parameters import note_earlier_values
from qbdlib.compendium.running.runner import Outcome, execute_each


def run_all(
    jobs: dict[Path, dict[str, Any]], timeout: float | None = None, cwd: Path | None = None
) -> Generator[tuple[Path, Outcome], None, None]:
    """Each notebook's outcome, as it finishes. Its warnings are left for the caller to show."""
    runs = list(jobs.items())
    for path, values in runs:
        note_earlier_values(path, values)
    with closing(execute_each(runs, timeout=timeout, cwd=cwd)) as outcomes:
        for number, outcome in outcomes:
            yield runs[number][0], outcome


def _uncomputed(entries: list[Entry], ran: set[str]) -> list[Entry]:
    """Entries for the published items that no notebook computed, for each source whose notebooks all ran."""
    claimed = {(entry.source, entry.item) for entry in entries}
    waiting = {source_of(path.stem) for path in all_notebooks() if path.stem not in ran}
    return [
        Entry(source, item, row, column, printed, "", "unexplained", "not computed", "")
        for source in sorted(set(filter(None, map(source_of, ran))) - waiting)
        for item, cells in ledger.published(source).items()
        if (source, item) not in claimed
        for (row, column), printed in cells.items()
    ]


def _write_ledger(path: Path, old: list[Entry], entries: list[Entry], ran: set[str]) -> None:
    """Replace the rows of the notebooks that ran, including those of a renamed copy of a chapter."""
    replaced = {"", *ran, *(entry.notebook for entry in entries)}
    kept = [entry for entry in old if entry.notebook not in replaced]
    if ran and (entries or old):
        rows = sorted(kept + entries, key=lambda entry: entry.notebook)
        write_atomically(path, ledger.to_csv(Entry._fields, rows))


def reproduce(
    jobs: dict[Path, dict[str, Any]], out: Path | None, timeout: float | None = None, cwd: Path | None = None
) -> bool:
    """Run the notebooks, write those that succeed, and report the rest. Return True if all went well."""
    check_names_differ(jobs)
    folder = choose_folder(out, jobs)
    destination = Destination(folder)
    path = folder / "data" / "ledger.csv"
    old = ledger.read_csv(path.name, path.read_bytes(), Entry._fields) if path.exists() else []
    entries: list[Entry] = []
    ran: set[str] = set()
    notes, problems = [], []
    try:
        with closing(run_all(jobs, timeout, cwd)) as outcomes:
            for notebook, outcome in outcomes:
                notes += [f"{notebook.stem} warned: {warning}" for warning in outcome.warnings]
                if outcome.error:
                    problems.append(outcome.error)
                    continue
                notes += destination.write(notebook, outcome.files)
                entries += [Entry(*fields) for fields in outcome.entries]
                ran.add(notebook.stem)
    finally:  # even after an interrupt, the ledger agrees with the notebooks that were written
        entries += _uncomputed(entries, {notebook.stem for notebook in jobs if not jobs[notebook]} & ran)
        _write_ledger(path, [Entry(*fields) for fields in old], entries, ran)
        problems += [describe(entry) for entry in entries if entry.verdict == "unexplained"]
        for line in notes + problems:
            print(line, file=sys.stderr)
    print(f"{len(ran)} of {len(jobs)} notebooks written to {folder}")
    if entries:
        print(ledger.counts(entries).reset_index().to_string(index=False))
    else:
        print("Nothing was compared with published values.")
    return not problems
