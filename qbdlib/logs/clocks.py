"""Times of day in misleading forms: 093000, the range 09:30-10:00, and 0:00:00 for a missing time."""

import re
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array
from qbdlib.logs.timestamps import DAY, INVALID_TIME, SECOND, Instants

RANGE = re.compile(r"(\d\d?:\d\d(?: ?[AaPp][Mm])?) ?(?:[-–]|to) ?\d\d?:\d\d(?: ?[AaPp][Mm])?")
_PACKED = {6: re.compile(r"([01]\d|2[0-3])([0-5]\d){2}"), 4: re.compile(r"([01]\d|2[0-3])[0-5]\d")}
# By the number of digits: this many arbitrary numbers are all valid times with probability about 1/200.
_MIN_DISTINCT_TIMES = {6: 5, 4: 12}
_MIDNIGHT_ISOLATION = 3600 * SECOND  # midnight is isolated if no other arrival is this close to it


def packed_digits(cells: list[str], has_date: bool, is_forced: bool) -> int:
    """6 if the cells are HHMMSS, 4 if they are HHMM, and 0 otherwise. Leading zeros may have been lost.

    With `is_forced`, the cells need only be valid. Otherwise there must also be evidence for the format.
    """
    values = {cell for cell in cells if cell.isdecimal()}
    digits = 6 if max(map(len, values), default=0) > 4 else 4
    if not values or not all(_PACKED[digits].fullmatch(cell.zfill(digits)) for cell in values):
        return 0
    is_padded = any(len(cell) == digits and cell[0] == "0" for cell in values)
    is_long = sum(len(cell) >= digits - 1 for cell in values) > len(values) / 2
    has_evidence = is_long and (is_padded or len(values) >= _MIN_DISTINCT_TIMES[digits])
    return digits if is_forced or (has_date and has_evidence) or (is_padded and is_long) else 0


def unpack_time(cell: str, digits: int) -> str:
    """The cell with colons inserted, so that 93000 becomes 09:30:00."""
    if not cell.isdecimal() or len(cell) > digits:
        return cell
    whole = cell.zfill(digits)
    return ":".join(whole[k : k + 2] for k in range(0, digits, 2))


def count_packed_times(values: Array) -> int:
    """The number of distinct values, if all could be HHMM or could end in HHMMSS; otherwise 0.

    Some values would be valid as times in any case, and so also give 0: round numbers within one hour, and
    small numbers that start below 100.
    """
    if not len(values) or (values % 1).any() or (values % 100 >= 60).any() or not np.ptp(values // 100):
        return 0
    is_not_round = bool((values % 50).any())
    if values.max() < 2400:
        return len(np.unique(values)) if is_not_round and values.min() >= 100 else 0
    sizes_fit = (values < 240_000) | ((values >= 1e11) & (values < 1e12))  # the second has a date in front
    is_valid = sizes_fit.all() and (values % 10_000 < 6000).all() and np.median(values) >= 10_000
    return len(np.unique(values % 10_000)) if is_valid and (is_not_round or np.ptp(values // 10_000)) else 0


def midnight_placeholders(local_times: Instants) -> tuple[NDArray[np.bool_], bool]:
    """A mask of the rows whose 0:00:00 looks like a placeholder, and whether the evidence is strong.

    `local_times` are in the order of the file. There are three signs of a placeholder: midnight is much more
    common than any other time, no other arrival is near it, and it breaks the order of the rows. The evidence
    is strong if two of them hold.
    """
    good = local_times != INVALID_TIME
    time = local_times % DAY
    zeros, others = good & (time == 0), time[good & (time > 0)]
    if not (zeros.any() and len(others)):
        return np.zeros(len(local_times), dtype=bool), False
    commonest = Counter(others.tolist()).most_common(1)[0][1]
    are_many = zeros.sum() > 2 * commonest
    resolution = int(np.gcd.reduce(np.append(others, DAY)))
    are_isolated = min(others.min(), DAY - others.max()) > max(_MIDNIGHT_ISOLATION, resolution)
    real = local_times[good & ~zeros]
    is_in_order = np.mean(np.diff(real) < 0) < 0.1 if len(real) > 1 else False
    steps_back = zeros[1:] & good[:-1] & ~zeros[:-1] & (local_times[1:] // DAY == local_times[:-1] // DAY)
    are_out_of_order = bool(is_in_order and steps_back.any())
    signs = int(are_many) + int(are_isolated) + int(are_out_of_order)
    return zeros & bool(are_many or signs > 1), signs > 1
