"""Event logs, in which one customer, or case, has a row for each of its activities."""

import math
import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array
from qbdlib.logs.header import Header, words
from qbdlib.logs.timestamps import INVALID_TIME, Instants

Codes = NDArray[np.intp]

_CASE = re.compile(r"(case|trace) ?(id|no|nr|number|key|name|concept name)?")
_IDENTIFIER = re.compile(
    r"(\b|[a-z]{3})(uu|gu)?id$|\b(no|nr|number|key|ref|mrn|plate)$|^(ticket|incident|issue|order|claim"
    r"|application|patient|visit|encounter|job|session|call|request|customer|vehicle)$"
)
_STAFF = re.compile(r"agent|server|resource|operator|employee|worker|staff|machine|team|group")
_ACTIVITY = re.compile(r"\b(activity|event|step|task|action|transition|lifecycle)|^concept name$")
_STATUS = re.compile(r"\b(status|state|stage|phase|operation|type|kind|direction)\b")
_MAX_CANDIDATES = 3
_MIN_ROWS_PER_CASE = 1.2  # on average; with fewer, the column is a row identifier with some duplicates
_MAX_ROWS_PER_CASE = 15  # on average; with more, a column not named "case" may identify a site or a queue


def candidates(header: Header, used: list[int]) -> tuple[list[int], list[int]]:
    """The columns named like case identifiers, and those named like activities; none unless both exist."""
    names = {k: words(name) for k, name in enumerate(header.names) if k not in used}
    names = {k: name for k, name in names.items() if header.kinds[k] in ("", "number")}
    identifiers = [k for k, name in names.items() if _IDENTIFIER.search(name) and not _STAFF.search(name)]
    identifiers.sort(key=lambda k: -len(set(header.samples[k])))
    cases = [k for k, name in names.items() if _CASE.fullmatch(name)] or identifiers
    activities = [k for pattern in (_ACTIVITY, _STATUS) for k, name in names.items() if pattern.search(name)]
    activities = sorted(dict.fromkeys(activities), key=identifiers.__contains__)
    return (cases[:_MAX_CANDIDATES], activities[:_MAX_CANDIDATES]) if cases and activities else ([], [])


def factorize(cells: list[str]) -> Codes:
    """An integer code for each cell, the same for equal cells."""
    numbers = {cell: number for number, cell in enumerate(dict.fromkeys(cells))}
    return np.fromiter(map(numbers.__getitem__, cells), np.intp, len(cells))


def first_events(cases: Codes, instants: Instants) -> NDArray[np.bool_]:
    """A mask of the earliest row of each case, among the rows with a valid time."""
    order = np.argsort(instants, kind="stable")
    order = order[instants[order] != INVALID_TIME]
    is_first = np.zeros(len(cases), dtype=bool)
    is_first[order[np.unique(cases[order], return_index=True)[1]]] = True
    return is_first


def _share_first_activity(activities: Codes, is_first: NDArray[np.bool_]) -> bool:
    """Whether most cases begin with the same activity, which is much rarer among their later events.

    This distinguishes an event log from a log in which customers simply call again.
    """
    is_usual = activities == np.bincount(activities[is_first]).argmax()
    return bool(is_usual[is_first].mean() > max(0.5, 2 * is_usual[~is_first].mean()))


def event_log_warnings(
    header: Header, columns: tuple[list[int], list[int]], cells: dict[int, list[str]], instants: Instants
) -> Iterator[str]:
    """Warn that the file may be an event log, if an identifier repeats while an activity column changes.

    `columns` holds the identifier columns and the activity columns that `candidates` found.
    """
    found = {}
    for case in columns[0]:
        cases = factorize(cells[case])
        is_first = first_events(cases, instants)
        count = int(is_first.sum())
        is_called_case = _CASE.fullmatch(words(header.names[case]))
        max_rows = math.inf if is_called_case else _MAX_ROWS_PER_CASE
        if count < 2 or not _MIN_ROWS_PER_CASE <= len(cases) / count <= max_rows:
            continue
        for activity in columns[1]:
            activities = factorize(cells[activity])
            distinct_pairs = len(np.unique(cases * (activities.max() + 1) + activities))
            changes = distinct_pairs >= _MIN_ROWS_PER_CASE * count
            is_named = is_called_case and _ACTIVITY.search(words(header.names[activity]))
            if changes and (is_named or _share_first_activity(activities, is_first)):
                found[case] = count, activity
    if not found:
        return
    case = max(found, key=lambda k: found[k][0])  # the true identifier has the most distinct values
    count, activity = found[case]
    yield (
        f"The column {header.label(case)} repeats beside {header.label(activity)}, so this seems to be an "
        f"event log of {count:,} cases, but each of its {len(instants):,} rows was read as an arrival. "
        f"Set case={header.label(case)} for one arrival for each case, or case=False if each row is one."
    )


def later_service_warnings(names: list[str], is_first: NDArray[np.bool_], services: Array) -> Iterator[str]:
    """Warn if later events have service times that differ from that of their case's first event."""
    codes = factorize(names)
    case_service_time = np.full(len(codes), np.nan)
    case_service_time[codes[is_first]] = services[is_first]
    if later := int(np.count_nonzero((services > 0) & (services != case_service_time[codes]))):
        yield (
            f"Each case has the service time of its first event, but {later:,} later events have others, "
            "which were not counted. If they are work for the same servers, add them up in the file."
        )
