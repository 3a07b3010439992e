"""The base class of every solution, the check of its residual, and the parts of its summary table."""

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import TYPE_CHECKING

from qbdlib._base import Public
from qbdlib.distributions.base import Distribution
from qbdlib.errors import ConvergenceError, ModelTooLargeError, warn
from qbdlib.numerics.tolerances import QBD_WARNING_LEVEL, REJECTION_LEVEL

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class BaseSolution(Public, ABC):
    """What the solution of every model offers: a residual, a table, a figure and a display in a notebook."""

    residual: float

    @abstractmethod
    def summary(self) -> "pd.DataFrame": ...

    @abstractmethod
    def plot(self) -> "Figure": ...

    @abstractmethod
    def _repr_markdown_(self) -> str:
        """The display in a notebook. It computes nothing that is slow."""


def check_residual(residual: float, warning_level: float = QBD_WARNING_LEVEL) -> float:
    """Return the residual, with a warning if it exceeds `warning_level`, or raise if it is far too large."""
    if not residual < REJECTION_LEVEL:
        raise ConvergenceError(
            f"the solution fails the balance equations: their relative residual is {residual:.1e}"
        )
    if residual > warning_level:
        warn(f"the solution satisfies the balance equations only to a relative residual of {residual:.1e}")
    return residual


def mean_and_quantile(label: str, distribution: Distribution) -> dict[str, float]:
    """Two rows of a summary. The quantile is left out if it would take too long to compute."""
    rows = {f"mean {label}": distribution.mean()}
    with suppress(ModelTooLargeError):
        rows[f"95% quantile of {label}"] = distribution.ppf(0.95)
    return rows


def summary_table(rows: dict[str, float]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame({"value": rows}).rename_axis("measure")


def join_summaries(summaries: dict[str, "pd.DataFrame"]) -> "pd.DataFrame":
    """A table with a column for each summary, restricted to the measures that they all have."""
    import pandas as pd

    return pd.concat({name: one["value"] for name, one in summaries.items()}, axis=1, join="inner")
