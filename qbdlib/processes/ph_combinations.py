"""Mixtures, minima and maxima of phase-type distributions."""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from qbdlib._checks import as_distribution, require_memory
from qbdlib._labels import aligned
from qbdlib._progress import watched
from qbdlib.errors import InvalidModelError
from qbdlib.processes.general.from_scipy import convert_if_scipy
from qbdlib.processes.ph import DPH, PH
from qbdlib.processes.ph_algebra import BYTES_PER_ENTRY, PHRepresentation, maximum_of, minimum_of, mixture_of

_PHType = TypeVar("_PHType", PH, DPH)


def _checked_representations(operands: list[Any], name: str) -> list[PHRepresentation]:
    if not operands:
        raise InvalidModelError(f"{name} needs at least one PH or DPH")
    for number, operand in enumerate(operands):
        if not isinstance(operand, PH | DPH):
            hint = "; unpack a list with *" if isinstance(operand, list | tuple) and name != "mixture" else ""
            raise InvalidModelError(
                f"distribution {number} of {name} must be a PH or DPH, such as erlang(3, 6); "
                f"got {operand!r:.60}{hint}"
            )
        if operand.discrete != operands[0].discrete:
            raise InvalidModelError(
                f"distribution 0 of {name} is a {type(operands[0]).__name__} but distribution {number} is a "
                f"{type(operand).__name__}; all must be in continuous time or all in discrete time"
            )
    return [PHRepresentation(operand.alpha, operand.absorbing) for operand in operands]


@watched("mixing distributions")
def mixture(probs: ArrayLike, laws: Iterable[_PHType]) -> _PHType:
    """The mixture of phase-type distributions that is `laws[i]` with probability `probs[i]`.

    Parameters
    ----------
    probs : (n,) array_like
        They sum to 1.
    laws : n PHs, or n DPHs

    Returns
    -------
    PH or DPH
        It has the phases of all the components, in order.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.mixture([0.5, 0.5], [qbd.exponential(1), qbd.erlang(3, 1)]).mean()
    2.0
    """
    probs, laws = aligned("distribution", {"probs": probs, "laws": laws})
    weights = as_distribution(probs, "probs")
    if not isinstance(laws, Iterable):
        raise InvalidModelError(f"laws must be a list of PHs or of DPHs; got {laws!r:.60}")
    listed: list[_PHType] = [
        convert_if_scipy(component, f"distribution {number} of mixture")
        for number, component in enumerate(laws)
    ]
    parts = _checked_representations(listed, "mixture")
    if len(weights) != len(parts):
        raise InvalidModelError(f"probs has {len(weights)} entries but laws has {len(parts)}")
    return listed[0].from_chain(*mixture_of(weights, parts))


def _combine_pairwise(
    combine: Callable[[PHRepresentation, PHRepresentation], PHRepresentation],
    operands: tuple[Any, ...],
    name: str,
) -> Any:
    operands = tuple(
        convert_if_scipy(operand, f"distribution {number} of {name}")
        for number, operand in enumerate(operands)
    )
    parts = _checked_representations(list(operands), name)
    # In a maximum, each time has one more state: that of having ended.
    states = math.prod(operand.phases + (combine is maximum_of) for operand in operands)
    what = f"the {name} of these {len(operands):,} times, whose phases multiply,"
    require_memory(BYTES_PER_ENTRY * len(operands) * min(states, 1e100), what, "use fewer times or phases")
    return operands[0].from_chain(*reduce(combine, parts))


@watched("combining distributions")
def minimum(*laws: _PHType) -> _PHType:
    """The minimum of independent times: all PHs, or all DPHs.

    Orders m and n give a result of order m n, in which the first one's phase varies slowest.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.minimum(qbd.exponential(1), qbd.exponential(3)).mean()  # the rates add up
    0.25

    References
    ----------
    M. F. Neuts, Matrix-Geometric Solutions in Stochastic Models, 1981, section 2.2.
    """
    least: _PHType = _combine_pairwise(minimum_of, laws, "minimum")
    return least


@watched("combining distributions")
def maximum(*laws: _PHType) -> _PHType:
    """The maximum of independent times: all PHs, or all DPHs.

    Orders m and n give a result of order m n + m + n.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.maximum(qbd.exponential(1), qbd.exponential(1)).mean()  # 1/2 + 1
    1.5

    References
    ----------
    M. F. Neuts, Matrix-Geometric Solutions in Stochastic Models, 1981, section 2.2.
    """
    greatest: _PHType = _combine_pairwise(maximum_of, laws, "maximum")
    return greatest
