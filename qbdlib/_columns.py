"""Names for the columns of a table of runs, where parameters, results and our own notes may share a name."""

from collections.abc import Collection, Hashable, Iterable
from typing import TypeVar

Name = TypeVar("Name", bound=Hashable)


def free_name(name: str, prefix: str, taken: Collection[str]) -> str:
    """`name`, with `prefix` put before it until it is not taken."""
    while name in taken:
        name = prefix + name
    return name


def column_names(names: Iterable[Name], prefix: str, taken: Collection[str]) -> dict[Name, str]:
    """A different column for each name. Only one that clashes gets the prefix."""
    wanted = {name: str(name) for name in names}
    used = set(taken)
    columns = {}
    for name, column in wanted.items():
        if column in used:
            column = free_name(column, prefix, used.union(wanted.values()))
        used.add(column)
        columns[name] = column
    return columns
