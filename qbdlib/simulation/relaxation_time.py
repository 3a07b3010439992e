"""How long a queue remembers, in arrivals, from the model alone. It sets a simulation's warm-up and batches.

These are orders of magnitude, not exact values. The memory is the longest of three:

- the line's, plus the arrivals during one long service. For M/M/1 the line's is load / (1 - sqrt(load))^2
  arrivals (Morse, 1955), and it grows in proportion to the variability of arrivals and service (Whitt, 1989).
  A finite room and impatience shorten it;
- the events for which a MAP keeps its phase, or which pass between its rare bursts;
- the customers between two of the rare, long times that make up most of a variance, a wait's included.

A fluid queue's memory is counted in changes of phase, and has the same three parts.
"""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qbdlib._checks import EPS, Array
from qbdlib.numerics.gth import off_diagonal
from qbdlib.processes import BMAP, DMAP, DPH, MAP, PH
from qbdlib.processes.general.distribution import GeneralDistribution, Renewal
from qbdlib.processes.recurrent_phases import essential
from qbdlib.queues.fluid.model import FluidModel, net_rates
from qbdlib.queues.station.model import StationModel, never_abandoning

_LEAST = 1e-12  # a rate of forgetting that rounding cannot tell from 0
_RARE = 1e-4  # of a tail without a sixth moment, only the part above this chance is reckoned with
_SLIGHT = 0.1
_SELDOM = 0.01  # of the time
_MEMORIES_TO_SETTLE = 10


class Relaxation(NamedTuple):
    """`memory` and `warm_up` are numbers of arrivals; `cause` says what makes the memory so long."""

    memory: float
    cause: str
    warm_up: float


class _Stream(NamedTuple):
    """Successive gaps or services."""

    variability: float
    """The variance of a long sum of them, per term, over the squared mean."""
    persistence: float
    """The number of them for which the phase is remembered, or between two rare bursts."""
    long_time: float
    """The length of those that make up most of the variance; the mean, if they are exponential."""
    rarity: float
    """One in how many is that long."""
    skew_rarity: float
    """The same for those that make up most of the third moment, on which the variance of a wait depends."""


def _moments(law: PH | DPH | GeneralDistribution) -> list[Fraction]:
    orders = [1, 2, 3, 4, 6]
    if not isinstance(law, GeneralDistribution):
        return [law.exact_moment(k) for k in orders]
    has_all = law.far.power > orders[-1] + 1
    end = law.isf(law.sf(0) * (_RARE**3 if has_all else _RARE))
    nodes, weights = law.rule(np.array([0, end]))
    weights[-1] += law.sf(nodes[-1])  # longer times count as the last
    unit = law.mean()
    return [Fraction(float(weights @ (nodes / unit) ** k)) * Fraction(unit) ** k for k in orders]


def _batch_stream(arrivals: BMAP) -> _Stream:
    """That of the epochs, in customers, with the variance of a batch's size as if it were independent."""
    epochs, sizes = _stream(arrivals.epochs), np.arange(1.0, len(arrivals.sizes) + 1)
    first, second, fourth = (float(arrivals.sizes @ sizes**k) for k in (1, 2, 4))
    variability = first * epochs.variability + second / first - first
    rarity = first * max(epochs.rarity, fourth / second**2)
    return epochs._replace(variability=variability, persistence=first * epochs.persistence, rarity=rarity)


def too_heavy(queue: StationModel) -> str | None:
    """A doubt if a mean has no variance, so that no run is long enough for its interval."""
    is_endless = queue.capacity is None and never_abandoning(queue) > 0 and not queue.unlimited
    gaps = queue.arrivals.gaps if isinstance(queue.arrivals, Renewal) else None
    # A wait has one moment fewer than a service, and its average one more; spare servers give them back.
    spare = max(queue.servers - math.floor(queue.offered_load), 1) if is_endless else math.inf
    needs = [("gaps between arrivals", gaps, 2), ("service times", queue.service, max(1 + 3 / spare, 2))]
    for name, law, order in needs:
        if isinstance(law, GeneralDistribution) and law.far.power <= order + 1e-9:
            return (
                f"the {name} have a tail like x^-{law.far.power:.3g}, so rare long ones decide the "
                "means, which may be infinite. Their intervals may miss however long the run; quantiles and "
                "shares fare better"
            )
    return None


def _stream(model: MAP | DMAP | BMAP | Renewal | PH | DPH | GeneralDistribution) -> _Stream:
    model = essential(model)
    if isinstance(model, BMAP):
        return _batch_stream(model)
    law = model if isinstance(model, PH | DPH | GeneralDistribution) else model.gaps
    first, second, third, fourth, sixth = _moments(law)
    variability, persistence = float(second / first**2 - 1), 0.0
    if isinstance(model, MAP | DMAP) and isinstance(law, PH | DPH) and np.count_nonzero(law.alpha) > 1:
        embedded = law.absorbing.right(model.D1)
        slowest = np.sort(np.linalg.eigvals(embedded).real)[-2]
        persistence = 1 / max(1 - float(slowest), _LEAST)
        if persistence < 1 / _LEAST:
            surplus = law.absorbing.right(np.ones(law.phases)) / law.mean() - 1
            summed = np.linalg.solve(np.eye(law.phases) - embedded + law.alpha, surplus)
            variability += 2 * float(law.phase_times @ embedded @ summed) / law.mean()
            # `summed` is the excess still to come from each phase. If only a share p of the events have much
            # of it, its kurtosis is 1 / p. The floor leaves out bursts too slight to add to the variability.
            spread = law.alpha @ summed**2 + _SLIGHT * persistence
            persistence *= max(float(law.alpha @ summed**4 / spread**2), 1)
    # The divisors make each of these 1 for an exponential time of mean 1.
    long_time = third / second / 3
    rarity = fourth / second**2 / 6
    skew_rarity = sixth / third**2 / 20
    return _Stream(variability, persistence, float(long_time), float(rarity), float(skew_rarity))


def long_times(service: PH) -> tuple[float, float]:
    """The length of the services that make up most of a wait, and one in how many is that long."""
    stream = _stream(service)
    return stream.long_time, max(stream.rarity, stream.skew_rarity)


def _usual_patience(queue: StationModel) -> float:
    """Under a heavy tail the mean says little, and the wait is that at which the surplus has given up."""
    patience = queue.patience
    if isinstance(patience, GeneralDistribution) and not patience.far.rate:
        still_waiting = max(0.5 / max(queue.load, 1), patience.never)
        return max(patience.isf(still_waiting), patience.grain) if queue.load else patience.grain
    return math.inf if patience is None else patience.mean()


def relaxation(queue: StationModel) -> Relaxation:
    gaps, services = _stream(queue.arrivals), _stream(queue.service)
    load, rate = queue.load, queue.arrivals.rate
    variability = max((gaps.variability + services.variability) / 2, _LEAST)
    room = math.inf if queue.capacity is None else queue.capacity - queue.servers + 1.0
    patience = rate * _usual_patience(queue)
    # Drift, spreading to the ends of the room, and abandonment each make the line forget.
    forgetting = (1 - math.sqrt(load)) ** 2 / (load * variability) if load else math.inf
    spreading = variability * (math.pi / room) ** 2
    forgetting += spreading + 1 / patience
    line, filling = 1 / max(forgetting, _LEAST), 0.0
    if variability == _LEAST:  # like clockwork: the line does not wander
        line = 0.0
    if load > 1 + _LEAST:  # the line must first fill, and waits then stay alike while it is passed through
        line = max(line, min(room * load, patience))
        filling = min(room * load / (load - 1), room * room / variability, _MEMORIES_TO_SETTLE * patience)
    if queue.patience is not None and (lasting := never_abandoning(queue) * load):
        # Those who never abandon form a queue of their own, which no patience shortens.
        forgetting = (1 - math.sqrt(lasting)) ** 2 / (load * variability) + spreading
        line += 1 / max(forgetting, _LEAST)
    serving = rate * services.long_time
    per_service = max(load, 1)
    memories = {
        "its line changes slowly" if line > serving else "many arrive during one service": line + serving,
        "its arrivals change phase slowly": gaps.persistence,
        "its service changes phase slowly": services.persistence * per_service,
        "rare long gaps matter": gaps.rarity,
        "rare long services matter": max(services.rarity, services.skew_rarity) * per_service,
    }
    cause = max(memories, key=lambda name: memories[name])
    memory = max(memories[cause], 1.0)
    return Relaxation(memory, cause, 2 * filling + _MEMORIES_TO_SETTLE * memory)


def shared_line(stations: Sequence[StationModel], together: MAP | None) -> float:
    """The time for which a line remembers, if these share its servers; `together` are dependent arrivals."""
    load = sum(station.load for station in stations)
    variance = dependent = 0.0  # of the work that comes to a server in a unit of time
    for station in stations:
        squares = station.load**2 / station.arrivals.rate
        variance += squares * (_stream(station.arrivals).variability + _stream(station.service).variability)
    if together is not None:
        dependent = load**2 / together.rate * max(_stream(together).variability - 1, 0)
    return (variance + dependent) / (2 * load) / max((1 - math.sqrt(load)) ** 2, _LEAST)


def with_memory(memory: float, cause: str) -> Relaxation:
    memory = max(memory, 1.0)
    return Relaxation(memory, cause, _MEMORIES_TO_SETTLE * memory)


def _excess_to_come(queue: FluidModel, changing: float, rates: Array) -> Array:
    """From each phase, the integral of `rates` less their mean: the solution of Poisson's equation."""
    theta = queue.stationary
    return np.asarray(np.linalg.solve(changing * theta - queue.Q, rates - theta @ rates))


def _time_between_bursts(queue: FluidModel, sizes: Array) -> float:
    """The time between the rare changes of phase that make up most of a variance, or of a third moment.

    `sizes` has the burst at each change of phase. If those that matter all have one size and come at rate r,
    each ratio of moments below is 1 / r.
    """
    flows = queue.stationary[:, None] * off_diagonal(queue.Q)
    made = np.abs(np.broadcast_to(sizes, flows.shape)[flows > 0])
    if not made.max() > 0:
        return 0.0
    second, third, fourth, sixth = (float(flows[flows > 0] @ (made / made.max()) ** k) for k in (2, 3, 4, 6))
    return max(fourth / second / second, sixth / third / third)


def _bursts(queue: FluidModel, changing: float) -> Iterator[Array]:
    """Several sizes for a change of phase, since a long, harmless phase can hide a rarer, harmful one."""
    net = net_rates(queue)
    # What seldom happens at all is a rare event, for which the intervals allow by themselves.
    sides = [np.maximum(sign * net, 0) for sign in (1, -1) if queue.stationary @ (sign * net > 0) > _SELDOM]
    if queue.stationary @ (net > 0) > _SELDOM:
        yield rises(queue)
    for rates in net, queue.outflow, *sides:
        if np.ptp(rates) > 0:  # the jump in what is expected of all the phases to come
            excess = _excess_to_come(queue, changing, rates)
            yield excess - excess[:, None]


def rises(queue: FluidModel) -> Array:
    """The mean rise of the level during each phase that keeps coming back."""
    recurrent = queue.stationary > 0
    filling = np.maximum(net_rates(queue), 0)
    return np.divide(filling, -queue.Q.diagonal(), out=np.zeros(len(filling)), where=recurrent)


def fluid_relaxation(queue: FluidModel, changing: float) -> Relaxation:
    """In changes of phase, which come at the rate `changing`.

    The phases remember for their slowest time constant, and the level as a Brownian motion would.
    """
    theta, net = queue.stationary, net_rates(queue)
    phases = 1 / max(-float(np.sort(np.linalg.eigvals(queue.Q).real)[-2]), EPS * changing)
    drift, room = float(theta @ net), queue.capacity or math.inf
    variance = 2 * float((theta * net) @ _excess_to_come(queue, changing, net))
    level = 0.0
    if variance > 0 and net.max() > 0:
        level = 2 / (drift**2 / variance + variance * (math.pi / room) ** 2)
    if drift > 0:  # it must first fill, and a drop then stays for about as long as that takes
        level += min(room / drift, room**2 / max(variance, 1e-300)) + room / float(theta @ queue.outflow)
    rare = max((_time_between_bursts(queue, sizes) for sizes in _bursts(queue, changing)), default=0.0)
    if rare > level + phases:
        return with_memory(changing * rare, "rare long phases matter")
    cause = "its level changes slowly" if level > phases else "its phases mix slowly"
    return with_memory(changing * (level + phases), cause)
