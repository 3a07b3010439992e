"""What to propose when a column must be chosen.

A column is proposed only if both its name and its values speak for it. Otherwise the candidates are listed.
"""

import json
import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qbdlib._checks import Array
from qbdlib.errors import InvalidModelError
from qbdlib.logs.header import ARRIVALS, OF_TIME, Header, key, unit_in_name, words
from qbdlib.logs.numbers import SECONDS, durations, has_no_unit, plain
from qbdlib.logs.timestamps import BAD, DAY, SECOND, from_stamps


def _word(*stems: str) -> re.Pattern[str]:
    """One of these, alone or run together with a word for time, as in "intime"."""
    return re.compile(rf"\b(time|date)?({'|'.join(stems)})(time|date|datetime)?\b")


_ARRIVING = _word(
    *(r"arriv\w*", "in", "entry", r"enter\w*", r"admi\w+", r"creat\w+", r"submi\w+", r"open\w*", "received"),
    *("requested", "checkin", "plugin", r"connect\w*", r"(en)?queued?", "from", "reported"),
)
_ARRIVAL = re.compile("arriv")
_STARTING = _word(r"start\w*", r"beg[ai]n\w*", "answered", "seen", r"dispatch\w*", "pickup")
_LEAVING = _word(
    *("out", "end(ed)?", r"depart(ure|ed)?", r"finish\w*", r"complet\w+", r"delet\w+", r"exit\w*", "leave"),
    *("left", r"disch\w*", "closed?", r"stop\w*", r"disconnect\w*", "done", "resolved", "checkout", "to"),
    *("until", "dropoff", r"terminat\w+", r"unplug\w*"),
)
_A_MOMENT = re.compile(r"\b(arriv|depart|start|begin|end\b|finish|submi|complet|creat|delet)")
_LASTING = _word(
    *("stay", "los", r"exec\w*", "run", "elapsed", "latency", "processing", "dwell", "talk", r"handl\w+"),
    *("aht", "dur", "took", "taken", "spent", "parked", "charging", "call length", "session length"),
    *("response time", "turnaround", "seconds", "secs", "minutes", "mins", "hours", "hrs"),
)
NOT_SERVICE = re.compile("wait|queue|hold")
_COUNTING = re.compile(
    r"\b(calls|contacts|count|counts|cnt|volume|offered|received|arrivals|requests|hits|visits|visitors"
    r"|customers|patients|orders|tickets|chats|jobs|events|invocations|vehicles|cars|admissions"
    r"|anrufe|appels|llamadas|chiamate|chamadas|oproepen"
    r"|(number|no|nr) of \w+|num \w+s)\b|^(n|nco)$"
)
_DEMAND = re.compile(r"\b(offered|incoming|inbound|received|arriv\w+|nco)\b")
_NOT_DEMAND = re.compile(
    r"\b(answered|handled|served|abandon\w*|missed|lost|dropped|failed|errors?|waiting|agents?|staff|servers?"
    r"|avg|average|mean|per|rate)\b"
)
_OTHER_UNITS = {"min": r"\bmin(ute)?s?\b", "h": r"\b(h|hrs?|hours)\b", "d": r"\b(d|days)\b"}
_NEARLY_ALL = 0.9  # of the sampled rows; a log has some that are faulty
_AN_EPOCH = 1e9


class Visit(NamedTuple):
    """The columns of a customer's arrival, of the start of service, which may be the same, and of its end."""

    arrival: int
    start: int
    end: int


def listed(header: Header, columns: list[int]) -> str:
    return ", ".join(map(header.label, columns))


def _joined(header: Header, columns: tuple[int, int], mark: str) -> str:
    """Two columns as the value of one option."""
    names = (header.names[k] if header.names.count(header.names[k]) == 1 else str(k + 1) for k in columns)
    return json.dumps(mark.join(names), ensure_ascii=False)


def _numbers(cells: list[str]) -> Array:
    """Where the decimal mark is in doubt, either reading will do as evidence."""
    try:
        return durations(plain(cells, None, ","), "h:mm")
    except InvalidModelError:
        return durations(plain(cells, ".", ","), "h:mm")


def _mostly(marks: np.ndarray) -> bool:
    return bool(len(marks) and marks.mean() >= _NEARLY_ALL)


def _differences(header: Header, later: int, earlier: int) -> list[Array]:
    """In the sampled rows that have both; for each way in which the dates can be read."""
    kind, cells = header.kinds[later], header.samples[later] + header.samples[earlier]
    readings = []
    if kind == "number":
        readings.append(_numbers(cells))
    else:
        stamps = [f"1970-01-01 {cell}" for cell in cells] if kind == "time" else cells
        for order in "dmy", "mdy":
            with suppress(InvalidModelError):
                moments = from_stamps(stamps, [0] * len(stamps), order, "UTC", [])[0]
                readings.append(np.where(moments == BAD, np.nan, moments / SECOND))
    spans = [np.subtract(*np.split(reading, 2)) for reading in readings]
    day = DAY / SECOND if kind == "time" else 0  # a time of day may lie past midnight
    known = [span[np.isfinite(span)] for span in spans]
    return [np.where(span < -day / 2, span + day, span) for span in known]


def _follows(header: Header, later: int, earlier: int) -> bool:
    if header.kinds[later] != header.kinds[earlier]:
        return False
    return any(_mostly(spans >= 0) and spans.max() > 0 for spans in _differences(header, later, earlier))


def holds_moments(header: Header, k: int) -> bool:
    """Numbers do only if the name says so; "bytes in" is no time."""
    if header.kinds[k] != "number":
        is_duration = header.kinds[k] == "time" and _LASTING.search(words(header.names[k]))
        return header.kinds[k] in ("stamp", "time", "date") and not is_duration
    name = words(header.names[k])
    is_named = OF_TIME.search(name) or _A_MOMENT.search(name) or ARRIVALS.search(key(name))
    return bool(is_named) and not header.is_numbering(k) and not _LASTING.search(name)


def _named(header: Header, columns: list[int], pattern: re.Pattern[str]) -> list[int]:
    return [k for k in columns if pattern.search(words(header.names[k]))]


def visit(header: Header) -> Visit | None:
    """The one pair of times in and out, if the log has one, and any start of service between them."""
    moments = [k for k in range(len(header.names)) if holds_moments(header, k)]
    leaving = _named(header, moments, _LEAVING)
    before = {end: [k for k in moments if k not in leaving and _follows(header, end, k)] for end in leaving}
    ends = [end for end in leaving if before[end]]
    if len(ends) != 1:
        return None
    earlier = before[ends[0]]
    starting = _named(header, earlier, _STARTING)
    arriving = [k for k in _named(header, earlier, _ARRIVING) if k not in starting]
    arriving = _named(header, arriving, _ARRIVAL) or arriving
    others = [k for k in _named(header, earlier, OF_TIME) if k not in starting]
    arrivals = arriving or others or starting
    if len(arrivals) != 1 or len(starting) > 1:
        return None
    if starting and _follows(header, arrivals[0], starting[0]):  # as a planned start may come first
        return (
            Visit(arrivals[0], arrivals[0], ends[0]) if arriving else Visit(starting[0], starting[0], ends[0])
        )
    return Visit(arrivals[0], (starting or arrivals)[0], ends[0])


def _span(header: Header, found: Visit) -> str:
    option = f"service={_joined(header, (found.end, found.start), '-')}"
    if found.start != found.arrival or _named(header, [found.start], _STARTING):
        return option
    return f"{option} (which counts any wait between the two as service)"


def duration_columns(header: Header, used: list[int]) -> list[int]:
    """Those whose names and values are those of a length of time."""
    free = [k for k, kind in enumerate(header.kinds) if kind in ("number", "time") and k not in used]
    found = []
    for k in _named(header, free, _LASTING):
        values, name = _numbers([cell for cell in header.samples[k] if cell]), words(header.names[k])
        is_moment = _named(header, [k], _A_MOMENT) or header.is_numbering(k)
        if not (is_moment or NOT_SERVICE.search(name)) and _mostly((values >= 0) & (values < _AN_EPOCH)):
            found.append(k)
    return found


def service_options(header: Header, used: list[int]) -> str | None:
    """The options that read the service times, if the evidence singles some out."""
    lasting = duration_columns(header, used)
    if len(lasting) == 1:
        (k,) = lasting
        caption = header.captions[k]
        others = (unit for unit, forms in _OTHER_UNITS.items() if re.search(forms, words(caption)))
        unit = unit_in_name(caption) or next(others, "s")
        is_scaled = unit != "s" and has_no_unit(header.samples[k])
        return f"service={header.label(k)}" + f" and service_scale={SECONDS[unit]:g}" * is_scaled
    found = visit(header)
    return _span(header, found) if found and not lasting else None


def service_advice(header: Header, used: list[int]) -> str:
    """For a log in which no column is named as service times are."""
    if options := service_options(header, used):
        return f"set {options}"
    free = [k for k, kind in enumerate(header.kinds) if kind and k not in used and not header.is_numbering(k)]
    amounts = duration_columns(header, used) or [k for k in free if header.kinds[k] in ("number", "time")]
    ways = [f"set service= to a column of durations, if one of {listed(header, amounts)} is"] * bool(amounts)
    if any(holds_moments(header, k) for k in free):
        ways.append("set service= to two columns, END-START")
    return ", or ".join([*ways, "give their mean in seconds with mean_service="])


def arrival_options(
    header: Header, candidates: list[int], date: int | None, needs_service: bool
) -> str | None:
    """The options for the one of the `candidates` that holds the arrivals, beside a column of the `date`."""
    found = visit(header)
    if found and found.arrival in candidates:
        chosen = [found.arrival]
    else:
        moments = [k for k in candidates if holds_moments(header, k) and header.kinds[k] != "date"]
        leaving = _named(header, moments, _LEAVING)
        moments = [k for k in moments if k not in leaving]
        chosen = _named(header, moments, _ARRIVAL)
        if not chosen and len(leaving) < 2:  # with several stages, any of their beginnings may be meant
            named = _named(header, moments, _ARRIVING) or _named(header, moments, _STARTING)
            chosen = [k for k in named if not any(_follows(header, k, other) for other in moments)]
        if len(chosen) != 1:
            return None
    column = header.label(chosen[0]) if date is None else _joined(header, (date, chosen[0]), "+")
    service = service_options(header, chosen) if needs_service else None
    return f"arrivals={column}" + (f" and {service}" if service else "")


def counting_columns(header: Header, columns: list[int]) -> list[int]:
    """Of these, the ones whose names and values are those of counts; if some count demand, only those."""
    found = [k for k in _named(header, columns, _COUNTING) if header.kinds[k] == "number"]
    found = [k for k in found if _mostly(_numbers([cell for cell in header.samples[k] if cell]) >= 0)]
    return _named(header, found, _DEMAND) or found


def counts_demand(header: Header, k: int) -> bool:
    """Whether a column of counts can be that of all arrivals, and not of some outcome or of the staff."""
    return not _NOT_DEMAND.search(words(header.names[k]))


def counts_and_is_no_time(header: Header, k: int) -> bool:
    """Whether it is named as a count and not as a time, and holds whole numbers in no order."""
    if not counting_columns(header, [k]) or holds_moments(header, k):
        return False
    values = _numbers([cell for cell in header.samples[k] if cell])
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    return bool(
        not (values % 1).any() and values.max() < _AN_EPOCH and (steps < 0).any() and (steps > 0).any()
    )
