"""Times of day that are not what they seem: 093000, the range 09:30-10:00, and 0:00:00 for "never"."""

import re
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array
from qbdlib.logs.timestamps import BAD, DAY, SECOND, Moments

RANGE = re.compile(r"(\d\d?:\d\d(?: ?[AaPp][Mm])?) ?(?:[-–]|to) ?\d\d?:\d\d(?: ?[AaPp][Mm])?")
_PACKED = {6: re.compile(r"([01]\d|2[0-3])([0-5]\d){2}"), 4: re.compile(r"([01]\d|2[0-3])[0-5]\d")}
_CONVINCING = {6: 5, 4: 12}  # different values: as plain numbers, so many would all be valid 1 time in 200
_ALONE = 3600 * SECOND


def packed_digits(cells: list[str], has_date: bool, is_told: bool) -> int:
    """6 if the cells are HHMMSS, 4 if they are HHMM, and else 0. Leading zeros may have been lost."""
    values = {cell for cell in cells if cell.isdecimal()}
    digits = 6 if max(map(len, values), default=0) > 4 else 4
    if not values or not all(_PACKED[digits].fullmatch(cell.zfill(digits)) for cell in values):
        return 0
    is_padded = any(len(cell) == digits and cell[0] == "0" for cell in values)
    is_long = sum(len(cell) >= digits - 1 for cell in values) > len(values) / 2
    is_shown = is_long and (is_padded or len(values) >= _CONVINCING[digits])
    return digits if is_told or (has_date and is_shown) or (is_padded and is_long) else 0


def unpacked(cell: str, digits: int) -> str:
    if not cell.isdecimal() or len(cell) > digits:
        return cell
    whole = cell.zfill(digits)
    return ":".join(whole[k : k + 2] for k in range(0, digits, 2))


def like_clocks(values: Array) -> int:
    """How many of the numbers are different, if all could be HHMM or end in HHMMSS; else 0.

    Round numbers within an hour, or from 0 on, would be valid anyway, and so are no evidence.
    """
    if not len(values) or (values % 1).any() or (values % 100 >= 60).any() or not np.ptp(values // 100):
        return 0
    is_odd = bool((values % 50).any())
    if values.max() < 2400:
        return len(np.unique(values)) if is_odd and values.min() >= 100 else 0
    sizes_fit = (values < 240_000) | ((values >= 1e11) & (values < 1e12))  # the second has a date in front
    is_valid = sizes_fit.all() and (values % 10_000 < 6000).all() and np.median(values) >= 10_000
    return len(np.unique(values % 10_000)) if is_valid and (is_odd or np.ptp(values // 10_000)) else 0


def at_midnight(clocks: Moments) -> tuple[NDArray[np.bool_], bool]:
    """The rows at exactly 0:00:00, if they look like placeholders; and whether that is beyond fair doubt.

    `clocks` are local times, in the order of the file. Real midnights are no more common than other times,
    fall in order, and have other arrivals near them.
    """
    good = clocks != BAD
    time = clocks % DAY
    zeros, others = good & (time == 0), time[good & (time > 0)]
    if not (zeros.any() and len(others)):
        return np.zeros(len(clocks), dtype=bool), False
    commonest = Counter(others.tolist()).most_common(1)[0][1]
    are_many = zeros.sum() > 2 * commonest
    tick = int(np.gcd.reduce(np.append(others, DAY)))
    are_alone = min(others.min(), DAY - others.max()) > max(_ALONE, tick)
    real = clocks[good & ~zeros]
    is_in_order = np.mean(np.diff(real) < 0) < 0.1 if len(real) > 1 else False
    steps_back = zeros[1:] & good[:-1] & ~zeros[:-1] & (clocks[1:] // DAY == clocks[:-1] // DAY)
    are_astray = bool(is_in_order and steps_back.any())
    signs = int(are_many) + int(are_alone) + int(are_astray)
    return zeros & bool(are_many or signs > 1), signs > 1
