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
from qbdlib.processes.general.from_scipy import recognised
from qbdlib.processes.ph import DPH, PH
from qbdlib.processes.ph_algebra import BYTES_PER_ENTRY, Parts, maximum_of, minimum_of, mixture_of

_Law = TypeVar("_Law", PH, DPH)


def _parts(laws: list[Any], name: str) -> list[Parts]:
    if not laws:
        raise InvalidModelError(f"{name} needs at least one PH or DPH")
    for number, law in enumerate(laws):
        if not isinstance(law, PH | DPH):
            cure = "; unpack a list with *" if isinstance(law, list | tuple) and name != "mixture" else ""
            raise InvalidModelError(
                f"law {number} of {name} must be a PH or DPH, such as erlang(3, 6); got {law!r:.60}{cure}"
            )
        if law.discrete != laws[0].discrete:
            raise InvalidModelError(
                f"law 0 of {name} is a {type(laws[0]).__name__} but law {number} is a {type(law).__name__}; "
                "all must be in continuous time or all in discrete time"
            )
    return [Parts(law.alpha, law.absorbing) for law in laws]


@watched("mixing distributions")
def mixture(probs: ArrayLike, laws: Iterable[_Law]) -> _Law:
    """With probability `probs[i]`, a time drawn from `laws[i]`.

    Parameters
    ----------
    probs : (n,) array_like
        They sum to 1.
    laws : n PHs, or n DPHs

    Returns
    -------
    PH or DPH
        With the phases of all the laws, in their order.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.mixture([0.5, 0.5], [qbd.exponential(1), qbd.erlang(3, 1)]).mean()
    2.0
    """
    probs, laws = aligned("distribution", {"probs": probs, "laws": laws})
    chances = as_distribution(probs, "probs")
    if not isinstance(laws, Iterable):
        raise InvalidModelError(f"laws must be a list of PHs or of DPHs; got {laws!r:.60}")
    listed: list[_Law] = [recognised(law, f"law {number} of mixture") for number, law in enumerate(laws)]
    parts = _parts(listed, "mixture")
    if len(chances) != len(parts):
        raise InvalidModelError(f"probs has {len(chances)} entries but laws has {len(parts)}")
    return listed[0].from_chain(*mixture_of(chances, parts))


def _in_pairs(combine: Callable[[Parts, Parts], Parts], laws: tuple[Any, ...], name: str) -> Any:
    laws = tuple(recognised(law, f"law {number} of {name}") for number, law in enumerate(laws))
    parts = _parts(list(laws), name)
    states = math.prod(law.phases + (combine is maximum_of) for law in laws)  # there a time may have ended
    what = f"the {name} of these {len(laws):,} times, whose phases multiply,"
    require_memory(BYTES_PER_ENTRY * len(laws) * min(states, 1e100), what, "use fewer times or phases")
    return laws[0].from_chain(*reduce(combine, parts))


@watched("combining distributions")
def minimum(*laws: _Law) -> _Law:
    """The least of independent times: all PHs, or all DPHs.

    Times of m and n phases give one of m n phases, in which the first one's phase varies slowest.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.minimum(qbd.exponential(1), qbd.exponential(3)).mean()  # the rates add up
    0.25

    References
    ----------
    M. F. Neuts, Matrix-Geometric Solutions in Stochastic Models, 1981, section 2.2.
    """
    least: _Law = _in_pairs(minimum_of, laws, "minimum")
    return least


@watched("combining distributions")
def maximum(*laws: _Law) -> _Law:
    """The greatest of independent times: all PHs, or all DPHs.

    Times of m and n phases give one of m n + m + n phases.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.maximum(qbd.exponential(1), qbd.exponential(1)).mean()  # 1/2 + 1
    1.5

    References
    ----------
    M. F. Neuts, Matrix-Geometric Solutions in Stochastic Models, 1981, section 2.2.
    """
    greatest: _Law = _in_pairs(maximum_of, laws, "maximum")
    return greatest
