"""The stationary performance measures of a multiclass queue, class by class."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from qbdlib._checks import Array, as_waiting_times
from qbdlib._progress import watched
from qbdlib._solution import BaseSolution, check_residual, join_summaries, summary_table
from qbdlib.distributions.base import Distribution
from qbdlib.errors import InvalidModelError, UndefinedError
from qbdlib.numerics.tolerances import MULTICLASS_WARNING_LEVEL
from qbdlib.queues.multiclass.model import MulticlassModel, single_class_station, title, unstable_class_error
from qbdlib.queues.station.measures.solution import Solution

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class ClassSolution(Solution):
    """The measures of a `Solution`, for the customers of one class.

    Under preemption, `waiting_time` is the total time spent in the queue, including interruptions.
    `utilization` is the fraction of time that a server spends on this class.

    Attributes
    ----------
    stable : bool
        If False, the class's queue grows without bound, and asking for a distribution is an error.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> queue = qbd.MulticlassQueue([qbd.poisson(1)] * 2, [qbd.exponential(4)] * 2, discipline="preemptive")
    >>> round(queue.solve().classes[0].number_in_system.pmf(0), 9)  # as if it were alone
    0.75
    """

    stable = True

    def __init__(self, model: MulticlassModel, k: int, residual: float) -> None:
        self._model, self._k = model, k
        self._rate = float(model.rates[k])
        self.residual = check_residual(residual, MULTICLASS_WARNING_LEVEL)

    @cached_property
    def queue(self) -> Any:  # type: ignore[override]
        """This class's arrivals and service, as a station of their own.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> queue = qbd.MulticlassQueue([qbd.poisson(1)] * 2, [qbd.exponential(4)] * 2)
        >>> queue.solve().classes[1].queue.load
        0.25
        """
        return single_class_station(self._model, self._k)

    @abstractmethod
    def _solve_number_in_system(self) -> Any: ...

    @cached_property
    def number_in_system(self) -> Any:  # type: ignore[override]
        """The time-stationary distribution of the number of customers of this class in the system.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> queue = qbd.MulticlassQueue([qbd.poisson(1)] * 2, [qbd.exponential(4)] * 2)
        >>> round(queue.solve().classes[1].number_in_system.pmf(0), 6)
        0.666667
        """
        return self._solve_number_in_system()

    @property
    @abstractmethod
    def first_wait(self) -> Distribution:
        """The time until service first starts. Without preemption it is the `waiting_time`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> queue = qbd.MulticlassQueue([qbd.poisson(1)] * 2, [qbd.exponential(4)] * 2, 1, "preemptive")
        >>> low = queue.solve().classes[1]
        >>> round(low.first_wait.mean(), 6), round(low.waiting_time.mean(), 6)
        (0.333333, 0.416667)
        """

    @property
    def wait_probability(self) -> float:
        return self.waiting_time.sf(0.0)

    @property
    def loss_probability(self) -> float:
        return 0.0

    @watched("finding a service level")
    def service_level(self, t: ArrayLike) -> Any:
        return self.first_wait.cdf(as_waiting_times(t))

    @cached_property
    def utilization(self) -> float:
        spare_capacity = 1 - float(self._model.loads[: self._k].sum())
        return float(self._model.loads[self._k]) if self.stable else max(spare_capacity, 0.0)

    def level(self, k: int) -> Array:
        raise InvalidModelError(
            "one class has no chain of its own; number_in_system.pmf(k) gives P(k in the system)"
        )

    def _rate_matrix(self) -> Array:
        raise UndefinedError("one class has no chain of its own, so it has no rate matrix")

    @property
    def departures(self) -> Any:
        raise InvalidModelError(
            f"the departures of one class have no exact form here; simulate().classes[{self._k}].departures "
            "estimates them"
        )

    @property
    def _title(self) -> str:
        return f"class {self._k} of {title(self._model)}"

    def __repr__(self) -> str:
        return f"<solution of {self._title}: mean number in the system {self.number_in_system.mean():.6g}>"


class UnstableClassSolution(ClassSolution):
    """An unstable class: its load exceeds the service capacity that the higher classes leave."""

    stable = False

    def _raise_unstable(self) -> NoReturn:
        raise unstable_class_error(self._model, self._k)

    _solve_number_in_system = _raise_unstable
    number_in_queue = decay_rate = property(_raise_unstable)
    waiting_time = sojourn_time = first_wait = property(_raise_unstable)

    @property
    def wait_probability(self) -> float:
        return 1.0

    def summary(self) -> "pd.DataFrame":
        rows = {"load": self.queue.load, "utilization": self.utilization, "throughput": self.throughput}
        rows |= {"wait probability": 1.0, "loss probability": 0.0, "abandon probability": 0.0}
        for measure in "number in system", "number in queue", "waiting time", "sojourn time":
            rows[f"mean {measure}"] = rows[f"95% quantile of {measure}"] = np.inf
        return summary_table(rows | {"decay rate": 1.0})

    def _repr_markdown_(self) -> str:
        return f"**No solution**: {unstable_class_error(self._model, self._k)}."

    def __repr__(self) -> str:
        return f"<{self._title}: unstable>"


class MulticlassSolution(BaseSolution):
    """The stationary behaviour of a `MulticlassQueue`. Measures are computed when first asked for.

    Attributes
    ----------
    classes : tuple of ClassSolution
    residual : float
        The largest of their residuals.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> queue = qbd.MulticlassQueue([qbd.poisson(1)] * 2, [qbd.exponential(4)] * 2, discipline="priority")
    >>> [round(one.waiting_time.mean(), 6) for one in queue.solve().classes]  # Cobham's formula
    [0.166667, 0.333333]
    """

    def __init__(self, queue: MulticlassModel, stable: Sequence[ClassSolution]) -> None:
        self.queue = queue
        unstable = (UnstableClassSolution(queue, k, 0.0) for k in range(len(stable), len(queue.services)))
        self.classes = (*stable, *unstable)
        self.residual = max(one.residual for one in stable)

    @watched("summarising")
    def summary(self) -> "pd.DataFrame":
        """The main measures, with a column for each class.

        The queue lengths and times of an unstable class are inf.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> queue = qbd.MulticlassQueue([qbd.poisson(3)] * 2, [qbd.exponential(4)] * 2, 1, "preemptive")
        >>> queue.solve().summary().loc["mean sojourn time"].round(9).tolist()
        [1.0, inf]
        """
        return join_summaries({f"class {k}": one.summary() for k, one in enumerate(self.classes)})

    @watched("plotting")
    def plot(self) -> "Figure":
        """Plot the tail probabilities of the waiting time and the sojourn time of each stable class.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> figure = qbd.MulticlassQueue([qbd.poisson(1)] * 2, [qbd.exponential(4)] * 2).solve().plot()
        """
        from qbdlib.display.plots import tails_figure

        stable = {f"class {k}": one for k, one in enumerate(self.classes) if one.stable}
        waits = {name: one.waiting_time for name, one in stable.items()}
        sojourns = {name: one.sojourn_time for name, one in stable.items()}
        return tails_figure({"waiting time": waits, "sojourn time": sojourns}, title(self.queue))

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import paragraphs, table

        rows = {}
        for k, one in enumerate(self.classes):
            measures = (one.number_in_system, one.waiting_time, one.sojourn_time) if one.stable else ()
            means = [measure.mean() for measure in measures] or [np.inf] * 3
            rows[str(k)] = (float(self.queue.loads[k]), *means)
        header = "class", "load", "mean number in system", "mean waiting time", "mean sojourn time"
        return paragraphs(f"**Exact solution** of {title(self.queue)}.", table(rows, header))

    def __repr__(self) -> str:
        return f"<solution of {self.queue!r}>"
