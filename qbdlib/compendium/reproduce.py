"""Running chapters in parallel, and gathering their results and the ledger."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from qbdlib._files import write_whole
from qbdlib._parallel import run_each
from qbdlib.compendium import ledger
from qbdlib.compendium.chapter import describe
from qbdlib.compendium.home import CompendiumError, all_notebooks, home, installed, is_home, source_of
from qbdlib.compendium.ledger import Entry
from qbdlib.compendium.runner import Outcome, as_outcome, execute


def run_all(
    jobs: dict[Path, dict[str, Any]], timeout: float | None = None, cwd: Path | None = None
) -> Iterator[tuple[Path, Outcome]]:
    """Each notebook's outcome, as it finishes. Warnings are left in the notebooks, for the caller to show."""
    paths = list(jobs)
    calls = [
        {"name": path.stem, "content": path.read_text(encoding="utf-8"), "parameters": jobs[path]}
        for path in paths
    ]
    for number, result in run_each(partial(execute, timeout=timeout, cwd=cwd), calls):
        yield paths[number], as_outcome(paths[number].stem, result)


def choose_folder(out: Path | None, own_case: bool) -> Path:
    """A reader's own case never goes where the committed results are."""
    if own_case:
        folder = out or Path("runs")
        if is_home(folder):
            raise CompendiumError(f"{folder} holds the compendium's own results; give --out another folder")
        return folder
    if out is None and home() == installed() and home().name == "bundled":
        raise CompendiumError(
            "there is no compendium in this folder; give --out DIR, or run `qbdlib init DIR`"
        )
    return out or home()


def _uncomputed(entries: list[Entry], ran: set[str]) -> list[Entry]:
    """Printed items that no notebook claims, for each source whose notebooks all ran."""
    claimed = {(entry.source, entry.item) for entry in entries}
    waiting = {source_of(path.stem) for path in all_notebooks() if path.stem not in ran}
    return [
        Entry(source, item, row, column, printed, "", "unexplained", "not computed", "")
        for source in sorted(set(filter(None, map(source_of, ran))) - waiting)
        for item, cells in ledger.published(source).items()
        if (source, item) not in claimed
        for (row, column), printed in cells.items()
    ]


def reproduce(jobs: dict[Path, dict[str, Any]], out: Path | None) -> bool:
    """Write what succeeds, report what does not, and say whether all was well."""
    folder = choose_folder(out, any(jobs.values()))
    path = folder / "data" / "ledger.csv"
    old = ledger.read_csv(path.name, path.read_bytes(), Entry._fields) if path.exists() else []
    entries, ran, problems = [], set(), []
    for notebook, outcome in run_all(jobs):
        if outcome.error:
            problems.append(outcome.error)
            continue
        for name, content in outcome.files.items():
            write_whole(folder / name, content)
        ran.add(notebook.stem)
        entries += [Entry(*fields) for fields in outcome.entries]
    entries += _uncomputed(entries, {notebook.stem for notebook in jobs if not jobs[notebook]} & ran)
    kept = [entry for fields in old if (entry := Entry(*fields)).notebook not in {*ran, ""}]
    if ran and (entries or old):
        rows = sorted(kept + entries, key=lambda entry: entry.notebook)
        write_whole(path, ledger.to_csv(Entry._fields, rows))
    problems += [describe(entry) for entry in entries if entry.verdict == "unexplained"]
    for problem in problems:
        print(problem, file=sys.stderr)
    print(f"{len(ran)} of {len(jobs)} notebooks written to {folder}")
    print(
        ledger.counts(entries).reset_index().to_string(index=False)
        if entries
        else "Nothing was compared with print."
    )
    return not problems
