"""Constructors of the standard phase-type distributions and Markovian arrival processes."""

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._labels import aligned, labels_of, require_increasing
from qbdlib._progress import watched
from qbdlib.chains.absorbing import AbsorbingChain
from qbdlib.chains.block_checks import checked_row
from qbdlib.errors import InvalidModelError
from qbdlib.numerics.gth import kron
from qbdlib.processes.map import MAP, as_process
from qbdlib.processes.ph import PH
from qbdlib.processes.ph_algebra import MIN_SPARSE_PHASES


def _bidiagonal_ph(alpha: Array, superdiagonal: Array, exit: Array) -> PH:
    """A PH in which each phase leads only to the next or to absorption. A large one is stored sparse."""
    if len(alpha) < MIN_SPARSE_PHASES:
        return PH.from_chain(alpha, AbsorbingChain(np.diag(superdiagonal, 1), exit))
    from scipy import sparse

    rates = sparse.diags_array(superdiagonal, offsets=1, format="csr")
    return PH.from_chain(alpha, AbsorbingChain(rates, exit))


def _as_rates(rates: ArrayLike) -> Array:
    vector = checks.as_vector(rates, "rates")
    checks.require_positive(vector, "rates")
    return vector


@watched("building the distribution")
def exponential(rate: float) -> PH:
    """The exponential distribution with mean 1 / rate.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.exponential(4).mean()
    0.25
    """
    return erlang(1, rate)


@watched("building the distribution")
def erlang(phases: int, rate: float) -> PH:
    """The Erlang distribution: the sum of `phases` exponential times of this `rate`, with mean phases / rate.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.erlang(4, 2)
    PH(phases=4, mean=2, scv=0.25)
    """
    count = checks.as_count(phases, "phases")
    phase_rate = checks.as_positive(rate, "rate")
    checks.require_memory(200 * count, f"an Erlang distribution of {count:,} phases", "use fewer phases")
    alpha, exit = np.zeros(count), np.zeros(count)
    alpha[0] = 1
    exit[-1] = phase_rate
    return _bidiagonal_ph(alpha, np.full(count - 1, phase_rate), exit)


@watched("building the distribution")
def coxian(rates: ArrayLike, continue_probs: ArrayLike) -> PH:
    """The Coxian distribution: exponential phases in series, with a possible exit after each.

    Phase i has rate `rates[i]`, and is followed by the next phase with probability `continue_probs[i]`.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.coxian([1, 2], [0.5]).mean()  # 1 + 0.5 / 2
    1.25
    """
    require_increasing({"rates": rates, "continue_probs": continue_probs}, "phase")
    labels = labels_of(rates)
    but_last = None if labels is None else dict.fromkeys(labels[:-1])
    _, continue_probs = aligned("phase but the last", {"rates": but_last, "continue_probs": continue_probs})
    phase_rates = _as_rates(*aligned("phase", {"rates": rates}))
    continuing = checks.as_probabilities(continue_probs, "continue_probs").ravel()
    if len(continuing) != len(phase_rates) - 1:
        raise InvalidModelError(
            f"continue_probs must have one entry fewer than rates, {len(phase_rates) - 1}; "
            f"it has {len(continuing)}"
        )
    alpha = np.eye(1, len(phase_rates))[0]
    exiting = 1 - np.append(continuing, 0)
    return _bidiagonal_ph(alpha, phase_rates[:-1] * continuing, phase_rates * exiting)


@watched("building the distribution")
def hyperexponential(probs: ArrayLike, rates: ArrayLike) -> PH:
    """The hyperexponential distribution: with probability `probs[i]`, exponential with rate `rates[i]`.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.hyperexponential([0.5, 0.5], [1, 2]).mean()
    0.75
    """
    probs, rates = aligned("phase", {"probs": probs, "rates": rates})
    alpha, phase_rates = checks.as_distribution(probs, "probs"), _as_rates(rates)
    if len(alpha) != len(phase_rates):
        raise InvalidModelError(f"probs has {len(alpha)} entries but rates has {len(phase_rates)}")
    return _bidiagonal_ph(alpha, np.zeros(len(alpha) - 1), phase_rates)


@watched("building the process")
def poisson(rate: float) -> MAP:
    """The Poisson process.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.poisson(3)
    MAP(phases=1, rate=3, scv=1)
    """
    return MAP.from_parts(np.zeros((1, 1)), np.array([[checks.as_positive(rate, "rate")]]))


@watched("building the process")
def mmpp(Q: ArrayLike, rates: ArrayLike) -> MAP:
    """The Markov-modulated Poisson process (MMPP).

    The arrival rate is `rates[i]` while the Markov chain with generator `Q` is in state i.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.mmpp([[-1, 1], [1, -1]], [1, 3]).rate
    2.0

    References
    ----------
    W. Fischer and K. Meier-Hellstern, "The Markov-modulated Poisson process (MMPP) cookbook",
    Performance Evaluation 18 (1993), 149-171.
    """
    Q, rates = aligned("phase", {"Q": Q, "rates": rates})
    generator, arrival_rates = checks.as_matrix(Q, "Q"), checks.as_vector(rates, "rates")
    if len(arrival_rates) != len(generator):
        raise InvalidModelError(f"rates has {len(arrival_rates)} entries but Q has shape {generator.shape}")
    (generator,) = checked_row({"Q": generator}, "Q", False, [Q])
    tolerance = checks.entry_tolerance(rates) * np.abs(arrival_rates).max()
    arrival_rates = checks.nonnegative(arrival_rates, "rates", tolerance)
    return MAP.from_parts(generator, np.diag(arrival_rates), "Q")


@watched("building the process")
def superpose(*processes: MAP | PH) -> MAP:
    """The superposition of independent arrival processes. The first one's phase varies slowest.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.superpose(qbd.poisson(1), qbd.erlang(2, 4)).rate
    3.0
    """
    if not processes:
        raise InvalidModelError("superpose needs at least one process")
    hidden, events = np.zeros((1, 1)), np.zeros((1, 1))
    for number, given in enumerate(processes):
        process = as_process(given, f"process {number}")
        if process.discrete:
            raise InvalidModelError(
                f"process {number} is in discrete time, where a superposition could have two arrivals "
                "in one slot; superpose takes MAPs and PHs"
            )
        size = len(hidden) * process.phases
        checks.require_memory(64 * size**2, f"a merged process of {size:,} phases", "merge fewer streams")
        before, after = np.eye(len(hidden)), np.eye(process.phases)
        hidden = kron(hidden, after) + kron(before, process.D0)
        events = kron(events, after) + kron(before, process.D1)
    return MAP.from_parts(hidden, events, "the merged process")
