"""The labels of pandas objects and the keys of dicts, which are honoured or refused, and never ignored.

Lists and arrays have no labels, and go by position. So does pandas' default index, 0, 1, 2, ..., but it
cannot be paired with the same numbers in another order, which may or may not be meant to match it.
"""

from qbdlib._labels.order import require_consecutive, require_numbered, require_rising
from qbdlib._labels.pairing import aligned
from qbdlib._labels.tables import by_number, labels_of, refuse_frequencies

__all__ = [
    "aligned",
    "by_number",
    "labels_of",
    "refuse_frequencies",
    "require_consecutive",
    "require_numbered",
    "require_rising",
]
