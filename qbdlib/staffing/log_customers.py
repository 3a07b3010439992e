"""The service and patience times of a log's customers, with the unobserved ones imputed.

A log shows the patience only of the customers who abandoned. For a customer who was served, the patience is
right-censored at the waiting time. If the patience is exponential, the maximum likelihood estimate of its
mean is the total waiting time divided by the number of abandonments.

References
----------
L. Brown, N. Gans, A. Mandelbaum, A. Sakov, H. Shen, S. Zeltyn and L. Zhao, "Statistical analysis of a
telephone call center: a queueing-science perspective", Journal of the American Statistical Association 100
(2005), 36-50.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib.errors import InvalidModelError
from qbdlib.processes import PH, exponential

_MIN_RELIABLE_ABANDONMENTS = 30
# A mean patience below this fraction of the mean service time suggests a wrong unit.
_MIN_RELATIVE_PATIENCE = 1e-3


class LogCustomers:
    """The customers of a log. The entries of `services` for those who `abandoned` are ignored."""

    def __init__(
        self,
        services: Array,
        abandoned: ArrayLike | None,
        waits: ArrayLike | None,
        mean_patience: float | None,
    ) -> None:
        self.notes: list[str] = []
        self.warnings: list[str] = []
        count = len(services)
        self.abandoned = np.zeros(count, dtype=bool)
        if abandoned is not None:
            flags = checks.as_probabilities(abandoned, "abandoned")
            self.abandoned = _one_per_customer(flags, count, "abandoned") > 0
        elif waits is not None:
            raise InvalidModelError(
                "the waits give the patience only if it is known who abandoned: set abandoned="
            )
        self._services = np.where(self.abandoned, 0, services)
        checks.require_nonnegative(checks.as_array(self._services, "service_times"), "service_times")
        if not self._services.any():
            raise InvalidModelError("all service times are 0, so nobody waits")
        self.mean_service = float(self._services[~self.abandoned].mean())
        self._waits: Array | None = None
        self.mean_patience: float | None = None
        if mean_patience is not None:
            self.mean_patience = checks.as_positive(mean_patience, "mean_patience")
        elif waits is not None:
            self._waits = _one_per_customer(checks.as_sample(waits, "waits"), count, "waits")
            self.mean_patience = self._estimate_mean_patience(self._waits)
        if (self.mean_patience or math.inf) < _MIN_RELATIVE_PATIENCE * self.mean_service:
            raise InvalidModelError(
                f"a mean patience of {self.mean_patience:.3g} s is negligible beside a mean service of "
                f"{self.mean_service:.3g} s: give mean_patience= in seconds, or set wait_scale="
            )
        if abandon_count := int(self.abandoned.sum()):
            self.notes.append(
                f"The {abandon_count:,} customers who abandoned count as demand, with service times "
                "resampled from those of the others."
            )
            if self.mean_patience is None:
                self.warnings.append(
                    "The patience is unknown, so abandonment is ignored and the waits are overstated. "
                    "Set waited= to estimate it, or mean_patience= to give it."
                )

    def _estimate_mean_patience(self, waits: Array) -> float:
        reneged = int(np.count_nonzero(self.abandoned & (waits > 0)))
        if not reneged:
            raise InvalidModelError(
                "nobody abandoned after a wait, so the patience is unknown: set mean_patience="
            )
        if reneged > 3 and not waits[~self.abandoned].any():
            raise InvalidModelError(
                "only those who abandoned have a wait, and their waits alone would understate the patience: "
                "set waited= to a column with everyone's wait, or mean_patience="
            )
        mean = float(waits.sum()) / reneged
        self.notes.append(
            f"The mean patience is {mean:.4g} s: the total waiting time, divided by the {reneged:,} "
            "customers who abandoned after waiting."
        )
        if balked := int(self.abandoned.sum()) - reneged:
            self.notes.append(
                f"{balked:,} more abandoned with a wait of 0 (balked). They are left out of that estimate, "
                "and are otherwise treated as ordinary customers, which errs towards more staff."
            )
        if reneged < _MIN_RELIABLE_ABANDONMENTS:
            self.warnings.append(f"The patience rests on only {reneged} who abandoned, so it is rough.")
        return mean

    @property
    def patience(self) -> PH | None:
        return None if self.mean_patience is None else exponential(1 / self.mean_patience)

    def impute(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Each customer's service time and patience: as logged if observed, and otherwise drawn at random."""
        services = self._services.copy()
        draws = rng.choice(services[~self.abandoned], np.count_nonzero(self.abandoned))
        services[self.abandoned] = draws * (self.mean_service / draws.mean() if draws.any() else 1)
        if self.mean_patience is None:
            return services, np.full(len(services), math.inf)
        residual_patience = rng.exponential(self.mean_patience, len(services))
        if self._waits is None:
            return services, residual_patience
        is_observed = self.abandoned & (self._waits > 0)
        return services, self._waits + residual_patience * ~is_observed


def _one_per_customer(values: Array, count: int, name: str) -> Array:
    if values.shape != (count,):
        raise InvalidModelError(f"there are {count} arrival_times but {values.size} entries in {name}")
    return values
