"""The performance measures of a class that is served FCFS within itself, from its tagged customer."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from qbdlib.chains.level_distribution import LevelDistribution
from qbdlib.distributions.base import Distribution, PointMassAtZero
from qbdlib.distributions.from_transform import CountFromTransform, TimeFromTransform, count_transform
from qbdlib.numerics.laplace_inversion import TAIL
from qbdlib.numerics.light_tail_inversion import LightTailInversion
from qbdlib.queues.multiclass.model import MulticlassModel
from qbdlib.queues.multiclass.solution import ClassSolution
from qbdlib.queues.multiclass.tagged_customer import TaggedCustomer, TimeMeasure
from qbdlib.queues.station.measures.waiting.bmap_ph_c import LazyMatrixExponentialTime
from qbdlib.queues.station.measures.waiting.map_ph_c import MatrixExponentialForm


class FCFSClassSolution(ClassSolution):
    """The solution of one class, from the analysis of a tagged customer.

    If no higher class overtakes, the waiting and sojourn times are phase-type. Otherwise they are found by
    numerical inversion of their Laplace-Stieltjes transforms.
    """

    def __init__(self, model: MulticlassModel, k: int, residual: float, customer: TaggedCustomer) -> None:
        super().__init__(model, k, residual)
        self._customer = customer
        self._waiting_measure: TimeMeasure = "wait" if customer.is_interrupted else "first wait"

    def _mean(self, measure: TimeMeasure) -> float:
        first_wait, interruptions = self._customer.means
        if measure == "first wait":
            return first_wait
        return first_wait + interruptions + self._customer.service.mean() * (measure == "sojourn")

    def _phase_type_form(self, measure: TimeMeasure) -> MatrixExponentialForm:
        """The phase-type representation of the time, for a class that is never overtaken."""
        (no_work, work, to_phase), service = self._customer.ahead, self._customer.service
        start = work.mass * to_phase.sum(axis=1)
        if measure != "sojourn":
            return MatrixExponentialForm(work.chain, start)
        chain = work.chain.followed_by(service.alpha, service.absorbing)
        return MatrixExponentialForm(chain, np.append(start, no_work.sum() * service.alpha))

    def _time_transform(self, measure: TimeMeasure, s: Any) -> Any:
        return self._customer.transform(measure, s, np.ones_like(s))

    def _time_tail(self, measure: TimeMeasure) -> LightTailInversion:
        scale = self._mean(measure) / self._customer.positive_probability(measure)
        transform = partial(self._time_transform, measure)
        return LightTailInversion(transform, scale, False, self._customer.oscillation_eigenvalues)

    def _time_distribution(self, measure: TimeMeasure) -> Distribution:
        customer, mean = self._customer, self._mean(measure)
        if mean == 0:
            return PointMassAtZero()
        if customer.higher is None:
            atom = 0.0 if measure == "sojourn" else float(customer.ahead.no_work.sum())
            return LazyMatrixExponentialTime(mean, atom, partial(self._phase_type_form, measure))
        positive_probability = customer.positive_probability(measure)
        return TimeFromTransform(mean, positive_probability, partial(self._time_tail, measure))

    def _tail_generating_function(self, measure: TimeMeasure, z: Any) -> Any:
        """The sum over n of P(N > n) z^n, where N counts the class in the queue or in the system."""
        return self._rate * self._customer.transform(measure, np.zeros_like(z), z)[TAIL]

    def _count_tail(self, measure: TimeMeasure) -> LightTailInversion:
        scale = 1 + self._rate * self._mean(measure)
        generating_function = partial(self._tail_generating_function, measure)
        return LightTailInversion(partial(count_transform, generating_function), scale, True)

    def _count_distribution(self, measure: TimeMeasure) -> CountFromTransform | LevelDistribution:
        """The distribution of the number in the system for "sojourn", and otherwise of the number waiting."""
        mean = self._rate * self._mean(measure)  # Little's law
        if not mean:
            return LevelDistribution(np.ones(1))
        return CountFromTransform(mean, partial(self._count_tail, measure))

    @cached_property
    def first_wait(self) -> Distribution:
        return self._time_distribution("first wait")

    @cached_property
    def waiting_time(self) -> Distribution:
        return self._time_distribution("wait") if self._customer.is_interrupted else self.first_wait

    @cached_property
    def sojourn_time(self) -> Distribution:
        return self._time_distribution("sojourn")

    @cached_property
    def number_in_queue(self) -> Distribution:
        return self._count_distribution(self._waiting_measure)

    def _solve_number_in_system(self) -> Any:
        return self._count_distribution("sojourn")

    @property
    def decay_rate(self) -> float:
        return float(self.number_in_system.rate_of_decay())
