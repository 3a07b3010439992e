"""Which customers gave up before they were served."""

import re
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from qbdlib.errors import InvalidModelError
from qbdlib.logs.header import Header


def outcome_column(header: Header, abandoned: str) -> tuple[int, str]:
    """The column and the value in "COLUMN=VALUE"."""
    if not isinstance(abandoned, str) or "=" not in abandoned:
        raise InvalidModelError(
            f'abandoned={abandoned!r} must name a column and its value, as in abandoned="outcome=HANG"'
        )
    name, _, value = abandoned.partition("=")
    return header.find(name, "abandoned"), value


def gave_up(cells: list[str], value: str, label: str) -> NDArray[np.bool_]:
    """Several values may be given, with commas between them. Letter case does not matter."""
    wanted = {part.strip().casefold() for part in [value, *re.split("[,|]", value)]}
    seen = Counter(cells)
    matching = {cell for cell in seen if cell.casefold() in wanted}
    if not matching:
        values = ", ".join(repr(cell[:30]) for cell, _ in seen.most_common(8))
        raise InvalidModelError(f"no row has {value!r} in the column {label}, whose values include {values}")
    return np.fromiter((cell in matching for cell in cells), bool, len(cells))


def how_to_mark(header: Header, service: int) -> str:
    """The option for those without a service time, with the column and value that single them out, if any."""
    unserved = [not re.search("[1-9]", cell) for cell in header.samples[service]]
    for k, cells in enumerate(header.samples):
        values = Counter(cell for cell, none in zip(cells, unserved, strict=True) if none)
        if values and k != service and not header.kinds[k]:
            value, count = values.most_common(1)[0]
            if count > 0.8 * max(sum(unserved), cells.count(value)):
                return f'abandoned="{header.names[k] or k + 1}={value}"'
    return 'abandoned="COLUMN=VALUE"'
