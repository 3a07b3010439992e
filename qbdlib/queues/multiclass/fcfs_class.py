"""The performance measures of a class that is served FCFS within itself, from its tagged customer."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from qbdlib.chains.level_distribution import LevelDistribution
from qbdlib.distributions.base import Distribution, Zero
from qbdlib.distributions.from_transform import TransformedCount, TransformedTime, count_transform
from qbdlib.numerics.laplace_inversion import TAIL, LightTail
from qbdlib.queues.multiclass.model import MulticlassModel
from qbdlib.queues.multiclass.solution import ClassSolution
from qbdlib.queues.multiclass.tagged_customer import Span, Tagged
from qbdlib.queues.station.measures.waiting.bmap_ph_c import ChainTime
from qbdlib.queues.station.measures.waiting.map_ph_c import Form


class InOrder(ClassSolution):
    """The solution of one class, from the analysis of a tagged customer.

    If no higher class overtakes, the waiting and sojourn times are phase-type. Otherwise they are found by
    numerical inversion of their Laplace-Stieltjes transforms.
    """

    def __init__(self, model: MulticlassModel, k: int, residual: float, customer: Tagged) -> None:
        super().__init__(model, k, residual)
        self._customer = customer
        self._waiting: Span = "wait" if customer.is_interrupted else "first wait"

    def _mean(self, measure: Span) -> float:
        first_wait, interruptions = self._customer.means
        if measure == "first wait":
            return first_wait
        return first_wait + interruptions + self._customer.law.mean() * (measure == "sojourn")

    def _form(self, measure: Span) -> Form:
        """The phase-type representation of the time, for a class that is never overtaken."""
        (no_work, work, to_phase), service = self._customer.ahead, self._customer.law
        start = work.mass * to_phase.sum(axis=1)
        if measure != "sojourn":
            return Form(work.chain, start)
        return Form(
            work.chain.followed_by(service.alpha, service.absorbing),
            np.append(start, no_work.sum() * service.alpha),
        )

    def _time_transform(self, measure: Span, s: Any) -> Any:
        return self._customer.transform(measure, s, np.ones_like(s))

    def _time_tail(self, measure: Span) -> LightTail:
        scale = self._mean(measure) / self._customer.positive(measure)
        return LightTail(partial(self._time_transform, measure), scale, False, self._customer.ripples)

    def _time(self, measure: Span) -> Distribution:
        customer, mean = self._customer, self._mean(measure)
        if mean == 0:
            return Zero()
        if customer.higher is None:
            atom = 0.0 if measure == "sojourn" else float(customer.ahead.free.sum())
            return ChainTime(mean, atom, partial(self._form, measure))
        return TransformedTime(mean, customer.positive(measure), partial(self._time_tail, measure))

    def _more_than(self, measure: Span, z: Any) -> Any:
        """The sum over n of P(N > n) z^n, where N counts the class in the queue or in the system."""
        return self._rate * self._customer.transform(measure, np.zeros_like(z), z)[TAIL]

    def _count_tail(self, measure: Span) -> LightTail:
        scale = 1 + self._rate * self._mean(measure)
        return LightTail(partial(count_transform, partial(self._more_than, measure)), scale, True)

    def _count(self, measure: Span) -> TransformedCount | LevelDistribution:
        """The distribution of the number in the system for "sojourn", and otherwise of the number waiting."""
        mean = self._rate * self._mean(measure)  # Little's law
        return (
            TransformedCount(mean, partial(self._count_tail, measure))
            if mean
            else LevelDistribution(np.ones(1))
        )

    @cached_property
    def first_wait(self) -> Distribution:
        return self._time("first wait")

    @cached_property
    def waiting_time(self) -> Distribution:
        return self._time("wait") if self._customer.is_interrupted else self.first_wait

    @cached_property
    def sojourn_time(self) -> Distribution:
        return self._time("sojourn")

    @cached_property
    def number_in_queue(self) -> Distribution:
        return self._count(self._waiting)

    def _present(self) -> Any:
        return self._count("sojourn")

    @property
    def decay_rate(self) -> float:
        return float(self.number_in_system.rate_of_decay())
