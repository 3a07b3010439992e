"""Heuristics that propose which columns to read, for the messages that ask the user to choose.

A column is proposed only if both its name and its values support the choice. Otherwise the candidates are
listed.
"""

import json
import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qbdlib._checks import Array
from qbdlib.errors import InvalidModelError
from qbdlib.logs.header import ARRIVALS, TIME_NAME, Header, key, unit_in_name, words
from qbdlib.logs.numbers import SECONDS, durations, has_no_unit, normalize_numbers
from qbdlib.logs.timestamps import DAY, INVALID_TIME, SECOND, from_stamps


def _word_pattern(*stems: str) -> re.Pattern[str]:
    """A pattern for any of the stems, alone or joined to "time" or "date", as in "intime"."""
    return re.compile(rf"\b(time|date)?({'|'.join(stems)})(time|date|datetime)?\b")


_ARRIVING = _word_pattern(
    *(r"arriv\w*", "in", "entry", r"enter\w*", r"admi\w+", r"creat\w+", r"submi\w+", r"open\w*", "received"),
    *("requested", "checkin", "plugin", r"connect\w*", r"(en)?queued?", "from", "reported"),
)
_ARRIVAL = re.compile("arriv")
_STARTING = _word_pattern(r"start\w*", r"beg[ai]n\w*", "answered", "called", "seen", r"dispatch\w*", "pickup")
_LEAVING = _word_pattern(
    *("out", "end(ed)?", r"depart(ure|ed)?", r"finish\w*", r"complet\w+", r"delet\w+", r"exit\w*", "leave"),
    *("left", r"disch\w*", "closed?", r"stop\w*", r"disconnect\w*", "done", "resolved", "checkout", "to"),
    *("until", "dropoff", r"terminat\w+", r"unplug\w*"),
)
_INSTANT_NAME = re.compile(r"\b(arriv|depart|start|begin|end\b|finish|submi|complet|creat|delet)")
_TIME_WORD = r"\b(time|length|s|secs?|seconds|ms|msecs?|mins?|minutes|h|hrs?|hours|days|nights|weeks)\b"
_ACTIVE = _word_pattern(
    *("exec(ution)?", "run(ning)?", "process(ing)?", "talk", "handl(e|ing)", "took", "taken", "spent"),
    *("park(ed|ing)", "charg(e|ing)", "call", "session", "response", "treatment", "job", "task"),
)
_STAYING = _word_pattern("stay", "los")
_DURATION_NAME = _word_pattern(
    "elapsed", "latency", "dwell", "aht", "dur", "turnaround", "runtime", "walltime"
)
_NOT_A_DURATION = re.compile(
    r"\b(limit|max|sla|first|target|planned|estimated|expected|requested|cpu|fee|cost|price|id)\b"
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
    r"|avg|average|mean|per|rate|within|sla|queue|outbound|outgoing|repeat\w*|transferred|parked|present|occupied)\b"
)
_OTHER_UNITS = {
    r"secs?|seconds": 1,
    r"min(ute)?s?": 60,
    "h|hrs?|hours": 3600,
    "d|days|nights": 86400,
    "weeks": 604800,
}
_MIN_STAY_SECONDS = 60  # a smaller length of stay must be in some other unit
_SERVICE_TO_SOJOURN_RANGE = 0.05, 1.05  # plausible range of median service time / median sojourn time
_MIN_PASSING_FRACTION = 0.9  # the fraction of sampled rows that must pass a test; real logs have faulty rows
_MIN_EPOCH_TIME = 1e9  # a number this large is a Unix time, not a duration or a count


class Visit(NamedTuple):
    """The columns that hold a customer's arrival, start of service and departure.

    The first two may be the same. Each is one column, or two that hold a date and a time of day.
    """

    arrival: list[int]
    start: list[int]
    end: list[int]


def column_labels(header: Header, columns: list[int]) -> str:
    """The labels of the columns, separated by commas."""
    return ", ".join(map(header.label, columns))


def _option_value(header: Header, *column_groups: list[int]) -> str:
    """The columns as the value of one option: + joins a date and a time, and - an end and a start."""

    def name(k: int) -> str:
        return header.names[k] if header.names.count(header.names[k]) == 1 else str(k + 1)

    return json.dumps("-".join("+".join(map(name, columns)) for columns in column_groups), ensure_ascii=False)


def _numbers(cells: list[str]) -> Array:
    """The cells as numbers. If the decimal mark is ambiguous, either reading is good enough as evidence."""
    try:
        return durations(normalize_numbers(cells, None, ","), "h:mm")
    except InvalidModelError:
        return durations(normalize_numbers(cells, ".", ","), "h:mm")


def _mostly(mask: np.ndarray) -> bool:
    return bool(len(mask) and mask.mean() >= _MIN_PASSING_FRACTION)


def _differences(header: Header, later: int, earlier: int) -> list[Array]:
    """Column `later` minus column `earlier`, in the sampled rows that have both.

    There is one array for each order in which the dates can be read.
    """
    kind, cells = header.kinds[later], header.samples[later] + header.samples[earlier]
    readings = []
    if kind == "number":
        readings.append(_numbers(cells))
    else:
        stamps = [f"1970-01-01 {cell}" for cell in cells] if kind == "time" else cells
        for order in "dmy", "mdy":
            with suppress(InvalidModelError):
                instants = from_stamps(stamps, [0] * len(stamps), order, "UTC", [])[0]
                readings.append(np.where(instants == INVALID_TIME, np.nan, instants / SECOND))
    spans = [np.subtract(*np.split(reading, 2)) for reading in readings]
    day = DAY / SECOND if kind == "time" else 0  # the later time of day may be after midnight
    known = [span[np.isfinite(span)] for span in spans]
    return [np.where(span < -day / 2, span + day, span) for span in known]


def _follows(header: Header, later: int, earlier: int) -> bool:
    """Whether the times in column `later` are nearly always at or after those in column `earlier`."""
    if header.kinds[later] != header.kinds[earlier]:
        return False
    return any(_mostly(spans >= 0) and spans.max() > 0 for spans in _differences(header, later, earlier))


def _names_a_duration(name: str) -> bool:
    """Whether the name is that of a duration, such as "length of stay", "minutes" or "run time".

    A word of activity, such as "run", counts only together with a word for time.
    """
    text = words(name)
    if _NOT_A_DURATION.search(text) or NOT_SERVICE.search(text) or _INSTANT_NAME.search(text):
        return False
    is_timed = re.search(_TIME_WORD, text) or text.endswith("time")
    is_unit = re.fullmatch("secs|seconds|mins|minutes|hours", text)
    is_named = _STAYING.search(text) or _DURATION_NAME.search(text)
    return bool(is_named or is_unit or (_ACTIVE.search(text) and is_timed))


def holds_instants(header: Header, k: int) -> bool:
    """Whether the column holds points in time. A column of numbers does only if its name says so."""
    if header.kinds[k] != "number":
        is_duration = header.kinds[k] == "time" and _names_a_duration(header.names[k])
        return header.kinds[k] in ("stamp", "time", "date") and not is_duration
    name = words(header.names[k])
    is_named = TIME_NAME.search(name) or _INSTANT_NAME.search(name) or ARRIVALS.search(key(name))
    return bool(is_named) and not header.is_numbering(k) and not _names_a_duration(name)


def _named(header: Header, columns: list[int], pattern: re.Pattern[str]) -> list[int]:
    """The columns whose names match the pattern."""
    return [k for k in columns if pattern.search(words(header.names[k]))]


def _visit_with_separate_dates(header: Header) -> Visit | None:
    """The visit, if dates and times have separate columns, as in "In Date, In Time, Out Date, Out Time"."""
    ins: list[int] = []
    outs: list[int] = []
    for kind in "date", "time":
        columns = [k for k, own in enumerate(header.kinds) if own == kind and holds_instants(header, k)]
        leaving = _named(header, columns, _LEAVING)
        earlier = [k for k in columns if k not in leaving]
        if len(leaving) != 1 or len(earlier) != 1:
            return None
        ins, outs = ins + earlier, outs + leaving
    is_later = any(_mostly(days >= 0) for days in _differences(header, outs[0], ins[0]))
    return Visit(ins, ins, outs) if is_later else None


def _are_intervals(header: Header, end: int, start: int) -> bool:
    """Whether the rows are a report's intervals: equally long, and mostly starting where another ends."""
    abutting = len(set(header.samples[end]) & set(header.samples[start]))
    is_even = any(len(spans) and np.ptp(spans) == 0 for spans in _differences(header, end, start))
    return is_even and abutting > len(set(header.samples[start])) / 2


def find_visit(header: Header) -> Visit | None:
    """The columns of arrival, start of service and departure, or None if they are missing or ambiguous."""
    time_columns = [k for k in range(len(header.names)) if holds_instants(header, k)]
    kinds = [header.kinds[k] for k in time_columns]
    if kinds.count("date") > 1 and "time" in kinds:
        return _visit_with_separate_dates(header)
    leaving = _named(header, time_columns, _LEAVING)
    not_leaving = [k for k in time_columns if k not in leaving]
    before = {end: [k for k in not_leaving if _follows(header, end, k)] for end in leaving}
    ends = [end for end in leaving if before[end]]
    if len(ends) != 1:
        return None
    earlier = before[ends[0]]
    starting = _named(header, earlier, _STARTING)
    arriving = [k for k in _named(header, earlier, _ARRIVING) if k not in starting]
    arriving = _named(header, arriving, _ARRIVAL) or arriving
    others = [k for k in _named(header, earlier, TIME_NAME) if k not in starting]
    if starting:  # do not mistake another earlier time, such as that of a booking, for the arrival
        others = [k for k in others if ARRIVALS.search(key(header.names[k]))]
    arrivals = arriving or others or starting
    if len(arrivals) != 1 or len(starting) > 1:
        return None
    if starting and _follows(header, arrivals[0], starting[0]):  # the earlier one may be a planned start
        arrivals = starting = arriving or starting
    if _are_intervals(header, ends[0], arrivals[0]):
        return None
    return Visit(arrivals, starting or arrivals, ends)


def _end_minus_start_option(header: Header, found: Visit) -> str:
    """The `service=` option that subtracts the start from the end, with a caveat if it includes the wait."""
    option = f"service={_option_value(header, found.end, found.start)}"
    if found.start != found.arrival or _named(header, found.start, _STARTING):
        return option
    return f"{option} (which counts any wait between the two as service)"


def _values(header: Header, k: int) -> Array:
    return _numbers([cell for cell in header.samples[k] if cell])


def duration_columns(header: Header, used: list[int]) -> list[int]:
    """The unused columns whose names and values are those of a duration."""
    free = [k for k, kind in enumerate(header.kinds) if kind in ("number", "time") and k not in used]
    named = [k for k in free if _names_a_duration(header.names[k]) and not header.is_numbering(k)]
    return [k for k in named if _mostly((_values(header, k) >= 0) & (_values(header, k) < _MIN_EPOCH_TIME))]


def _scale(header: Header, k: int) -> float | None:
    """Seconds per unit of a column of durations; None if the unit is not named and is clearly not seconds."""
    if not has_no_unit(header.samples[k]):
        return 1
    if unit := unit_in_name(header.captions[k]):
        return SECONDS[unit]
    for forms, seconds in _OTHER_UNITS.items():
        if re.search(rf"\b({forms})\b", words(header.captions[k])):
            return seconds
    is_too_short = _named(header, [k], _STAYING) and np.nanmedian(_values(header, k)) < _MIN_STAY_SECONDS
    return None if is_too_short else 1


def _fits_within(header: Header, k: int, scale: float, found: Visit) -> bool:
    """Whether the durations in column k are plausible as the service times of these visits."""
    sojourn_times = _differences(header, found.end[-1], found.arrival[-1])
    median = scale * np.nanmedian(_values(header, k))
    low, high = _SERVICE_TO_SOJOURN_RANGE
    sojourn_medians = (np.median(times) for times in sojourn_times if len(times))
    return any(low * sojourn <= median <= high * sojourn for sojourn in sojourn_medians)


def service_options(header: Header, used: list[int], is_report: bool = False) -> str | None:
    """The options that would read the service times, or None if the evidence favours no column.

    In an interval report, the start and end columns bound the interval, so they are not considered.
    """
    candidates = duration_columns(header, used)
    found = None if is_report else find_visit(header)
    scale = _scale(header, candidates[0]) if len(candidates) == 1 else None
    if scale and (found is None or _fits_within(header, candidates[0], scale, found)):
        return f"service={header.label(candidates[0])}" + f" and service_scale={scale:g}" * (scale != 1)
    return _end_minus_start_option(header, found) if found else None


def service_advice(header: Header, used: list[int], is_report: bool) -> str:
    """How to supply service times, for a log in which no column has a usual name for them."""
    if options := service_options(header, used, is_report):
        return f"set {options}"
    free = [k for k, kind in enumerate(header.kinds) if kind and k not in used and not header.is_numbering(k)]
    amounts = duration_columns(header, used) or [k for k in free if header.kinds[k] in ("number", "time")]
    remedies = []
    if amounts:
        choices = column_labels(header, amounts)
        remedies.append(
            f"set service= to one of {choices}, if it holds durations, with service_scale= for its unit"
        )
    if not is_report and any(holds_instants(header, k) for k in free):
        remedies.append("set service= to two columns, END-START")
    return ", or ".join([*remedies, "give their mean in seconds with mean_service="])


def arrival_options(
    header: Header, candidates: list[int], date: int | None, needs_service: bool
) -> str | None:
    """The options that select the arrival column among `candidates`, or None if it is ambiguous.

    `date` is a separate column that holds the date, if there is one.
    """
    found = find_visit(header)
    if found and set(found.arrival) & set(candidates):
        chosen = found.arrival
    else:
        time_columns = [k for k in candidates if holds_instants(header, k) and header.kinds[k] != "date"]
        leaving = _named(header, time_columns, _LEAVING)
        time_columns = [k for k in time_columns if k not in leaving]
        chosen = _named(header, time_columns, _ARRIVAL)
        if not chosen and len(leaving) < 2:  # with several stages, the start of any one may be meant
            named = _named(header, time_columns, _ARRIVING) or _named(header, time_columns, _STARTING)
            chosen = [k for k in named if not any(_follows(header, k, other) for other in time_columns)]
        if len(chosen) != 1:
            return None
    if date is not None and len(chosen) == 1:
        chosen = [date, *chosen]
    column = header.label(chosen[0]) if len(chosen) == 1 else _option_value(header, chosen)
    service = service_options(header, chosen) if needs_service else None
    return f"arrivals={column}" + (f" and {service}" if service else "")


def counting_columns(header: Header, columns: list[int]) -> list[int]:
    """Those of the columns whose names and values are those of counts."""
    named = [k for k in _named(header, columns, _COUNTING) if header.kinds[k] == "number"]
    return [k for k in named if _mostly(_values(header, k) >= 0)]


def demand_columns(header: Header, counts: list[int]) -> list[int]:
    """The count columns that may count all arrivals, rather than one outcome or the staff."""
    whole = [k for k in counts if not _NOT_DEMAND.search(words(header.names[k]))]
    return _named(header, whole, _DEMAND) or whole


def looks_like_counts(header: Header, k: int) -> bool:
    """Whether the column is named as a count and not as a time, and holds unsorted integers."""
    if not counting_columns(header, [k]) or holds_instants(header, k):
        return False
    values = _values(header, k)
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    are_small_integers = not (values % 1).any() and values.max() < _MIN_EPOCH_TIME
    return bool(are_small_integers and (steps < 0).any() and (steps > 0).any())
