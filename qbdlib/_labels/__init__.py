"""Labelled input: the index of a pandas object and the keys of a dict are used or refused, never ignored.

Lists and arrays have no labels, and are matched by position. So is an object with pandas' default index, 0,
1, 2, ... Such an object cannot be paired with one that has the same numbers in another order, because it is
then unclear whether the match is meant to be by position or by label.
"""

from qbdlib._labels.order import require_consecutive, require_increasing, require_numbered
from qbdlib._labels.pairing import aligned
from qbdlib._labels.tables import by_number, labels_of, refuse_frequencies

__all__ = [
    "aligned",
    "by_number",
    "labels_of",
    "refuse_frequencies",
    "require_consecutive",
    "require_increasing",
    "require_numbered",
]
