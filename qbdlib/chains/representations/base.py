"""The interface between a `QBD` and the form in which it was specified."""

from abc import abstractmethod

from qbdlib.chains.cyclic_reduction import Method
from qbdlib.chains.level_dependent.structure import LevelStructure
from qbdlib.chains.representations.solution import ChainSolution
from qbdlib.errors import InvalidModelError


class Representation(LevelStructure):
    """A level structure that can compute its own stationary distribution."""

    @abstractmethod
    def solve(self, method: Method) -> ChainSolution:
        """The stationary distribution. `method` is the algorithm for R, if the chain has a rate matrix."""


def refuse_method(method: Method, kind: str) -> None:
    if method != "cyclic":
        raise InvalidModelError(f"a {kind} chain needs no R, so it takes no method; got {method!r}")
