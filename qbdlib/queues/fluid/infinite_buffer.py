"""The phase-type level and sojourn time of a Markov-modulated fluid queue with an infinite buffer.

A fluid particle leaves when the outflow has cleared the level that it found on arrival. That level is the
absorption time of a Markov chain. The sojourn time is therefore the absorption time of a product chain, in
which that chain runs at the current outflow rate while the phase process evolves as usual.
"""

import math
from functools import cached_property

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.chains.absorbing import AbsorbingChain, TransientRewards
from qbdlib.chains.fluid.infinite_buffer import InfiniteFluid
from qbdlib.distributions.base import Distribution, PointMassAtZero
from qbdlib.numerics.gth import off_diagonal
from qbdlib.queues.fluid.model import FluidModel, net_rates
from qbdlib.queues.fluid.solution import FluidSolution, UnitRateModel
from qbdlib.queues.station.measures.waiting.bmap_ph_c import LazyMatrixExponentialTime
from qbdlib.queues.station.measures.waiting.map_ph_c import MatrixExponentialForm

_MAX_DENSE_STATES = 400  # a larger product chain is stored as a sparse matrix


class EmptyBufferSolution(FluidSolution):
    """The solution when the inflow never exceeds the outflow, so that the buffer is always empty."""

    def __init__(self, queue: FluidModel) -> None:
        super().__init__(queue, queue.stationary, 0 * queue.stationary, 0.0)

    @property
    def level(self) -> Distribution:
        return PointMassAtZero()

    sojourn_time = level

    def _above(self, x: Array) -> Array:
        return np.zeros((len(x), len(self.empty)))


class InfiniteBufferSolution(FluidSolution):
    """The solution of a fluid queue with an infinite buffer."""

    def __init__(self, queue: FluidModel, unit: UnitRateModel) -> None:
        drift = -math.fsum(queue.stationary * net_rates(queue))
        fluid = InfiniteFluid(unit.rates, unit.rising, unit.theta, drift)
        up, down = unit.real_time[: unit.rising], unit.real_time[unit.rising :]
        self._used, self._mass = unit.recurrent_phases, fluid.above
        self._to_queue_phases = (up + fluid.Psi @ down)[fluid.above.kept]
        super().__init__(queue, fluid.mass_at_zero @ down, 0 * queue.stationary, fluid.residual)

    def _above(self, x: Array) -> Array:
        chain, mass = self._mass.chain, self._mass.mass
        surviving = np.append(np.ones(chain.size), 0)[:, None]
        starts = (mass[:, None] * self._to_queue_phases).T
        return np.hstack([TransientRewards(chain, start, surviving)(x) for start in starts])

    def _level_form(self) -> MatrixExponentialForm:
        return MatrixExponentialForm(self._mass.chain, self._mass.mass * self._to_queue_phases.sum(axis=1))

    @cached_property
    def level(self) -> Distribution:
        mean = float(self._mass.integral @ self._to_queue_phases.sum(axis=1))
        return LazyMatrixExponentialTime(mean, float(self.empty.sum()), self._level_form)

    def sojourn_form(self) -> MatrixExponentialForm:
        """A phase-type representation of the sojourn time, without its atom at 0."""
        from scipy import sparse

        queue, used, chain = self.queue, self._used, self._mass.chain
        outflow = queue.outflow[used]
        initial = (self._mass.mass[:, None] * self._to_queue_phases * queue.inflow)[:, used] / self.throughput
        if outflow.min() == outflow.max():
            scaled = AbsorbingChain(outflow[0] * chain.rates, outflow[0] * chain.exit)
            return MatrixExponentialForm(scaled, initial.sum(axis=1))
        phase_rates = sparse.csr_array(off_diagonal(queue.Q[np.ix_(used, used)]))
        entries = np.count_nonzero(chain.rates) * len(used) + phase_rates.nnz * chain.size
        require_memory(60.0 * entries, "the sojourn time distribution", "use its mean, or call simulate()")
        draining = sparse.kron(sparse.csr_array(chain.rates), sparse.diags_array(outflow))
        rates = sparse.csr_array(draining + sparse.kron(sparse.eye_array(chain.size), phase_rates))
        exit = np.outer(chain.exit, outflow).ravel()
        product = AbsorbingChain(rates.toarray() if initial.size <= _MAX_DENSE_STATES else rates, exit)
        return MatrixExponentialForm(product, initial.ravel())

    @cached_property
    def sojourn_time(self) -> Distribution:
        atom = float(self.empty @ self.queue.inflow) / self.throughput
        mean = self.level.mean() / self.throughput  # Little's law
        return LazyMatrixExponentialTime(mean, atom, self.sojourn_form)
