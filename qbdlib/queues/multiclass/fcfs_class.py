"""The solution of a class whose customers are served in the order in which they came."""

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
    """Where nobody overtakes, the times are phase-type. Otherwise they are read from their transforms."""

    def __init__(self, model: MulticlassModel, k: int, residual: float, customer: Tagged) -> None:
        super().__init__(model, k, residual)
        self._customer = customer
        self._waiting: Span = "wait" if customer.is_interrupted else "first wait"

    def _mean(self, span: Span) -> float:
        first, interruptions = self._customer.means
        if span == "first wait":
            return first
        return first + interruptions + self._customer.law.mean() * (span == "sojourn")

    def _form(self, span: Span) -> Form:
        (free, above, into), law = self._customer.ahead, self._customer.law
        start = above.mass * into.sum(axis=1)
        if span != "sojourn":
            return Form(above.chain, start)
        return Form(
            above.chain.followed_by(law.alpha, law.absorbing), np.append(start, free.sum() * law.alpha)
        )

    def _time_transform(self, span: Span, s: Any) -> Any:
        return self._customer.transform(span, s, np.ones_like(s))

    def _time_tail(self, span: Span) -> LightTail:
        typical = self._mean(span) / self._customer.positive(span)
        return LightTail(partial(self._time_transform, span), typical, False, self._customer.ripples)

    def _time(self, span: Span) -> Distribution:
        customer, mean = self._customer, self._mean(span)
        if mean == 0:
            return Zero()
        if customer.higher is None:
            atom = 0.0 if span == "sojourn" else float(customer.ahead.free.sum())
            return ChainTime(mean, atom, partial(self._form, span))
        return TransformedTime(mean, customer.positive(span), partial(self._time_tail, span))

    def _more_than(self, span: Span, z: Any) -> Any:
        """The sum of P(more than n customers are in this span of their stay) z^n."""
        return self._rate * self._customer.transform(span, np.zeros_like(z), z)[TAIL]

    def _count_tail(self, span: Span) -> LightTail:
        typical = 1 + self._rate * self._mean(span)
        return LightTail(partial(count_transform, partial(self._more_than, span)), typical, True)

    def _count(self, span: Span) -> TransformedCount | LevelDistribution:
        mean = self._rate * self._mean(span)  # Little's law
        return (
            TransformedCount(mean, partial(self._count_tail, span)) if mean else LevelDistribution(np.ones(1))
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
