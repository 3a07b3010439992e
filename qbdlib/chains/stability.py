"""How near to 1 a load may be."""

from qbdlib._checks import EPS
from qbdlib.errors import UnstableQueueError, warn

HIGHEST_LOAD = 1 - 16 * EPS
"""From here on, rounding cannot tell a load from 1."""


def require_stable(load: float, what: str, advice: str) -> None:
    """Refuse a load that is 1 to within rounding, or more; warn if rounding the input costs many digits."""
    if load >= HIGHEST_LOAD:
        raise UnstableQueueError(
            f"{what} is unstable: its load is {load:.12g}, and must be below 1; {advice}"
        )
    if load > 1 - 1e-10:
        message = f"the load is 1 - {1 - load:.1e}, so rounding alone moves results by {EPS / (1 - load):.0e}"
        warn(message + " of their size")
