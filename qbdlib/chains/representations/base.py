"""All that a `QBD` needs of whatever stands behind it."""

from abc import abstractmethod

from qbdlib.chains.cyclic_reduction import Method
from qbdlib.chains.level_dependent.structure import LevelStructure
from qbdlib.chains.representations.solution import ChainSolution
from qbdlib.errors import InvalidModelError


class Representation(LevelStructure):
    """Levels that can be solved."""

    @abstractmethod
    def solve(self, method: Method) -> ChainSolution:
        """`method` is how R is found, if there is one."""


def refuse_method(method: Method, kind: str) -> None:
    if method != "cyclic":
        raise InvalidModelError(f"a {kind} chain needs no R, so it takes no method; got {method!r}")
