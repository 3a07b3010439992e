"""A buffer's level, with time measured by the distance that the level moves.

Phases in which it stands still are censored, and each other phase's rates are divided by its speed. What is
left rises or falls at unit speed. A probability in it is turned back into real time by one matrix.
"""

import numpy as np

from qbdlib._immutable import Shareable
from qbdlib.chains.classes import the_closed_class
from qbdlib.chains.markov import Transient, off_diagonal
from qbdlib.queues.fluid_model import Buffer, net_rates


class UnitSpeed(Shareable):
    """The first `rising` of its phases go up.

    Attributes
    ----------
    used
        The buffer's phases, less those that it leaves for good.
    rates, shares
        Those between the phases, without a diagonal; and their stationary vector.
    real_time
        Row i has the time in each of the buffer's phases, for each unit of distance in phase i.
    """

    def __init__(self, buffer: Buffer) -> None:
        Q, theta, net = buffer.Q, buffer.stationary, net_rates(buffer)
        self.used = used = np.arange(len(Q)) if theta.all() else the_closed_class(Q > 0, "Q")
        moving, still = np.append(used[net[used] > 0], used[net[used] < 0]), used[net[used] == 0]
        self.rising = int((net[used] > 0).sum())
        speeds = np.abs(net[moving])
        rates = Q[np.ix_(moving, moving)]
        times = np.eye(len(Q))[moving]
        if len(still) and len(moving):
            onwards = Q[np.ix_(still, moving)]
            pauses = Transient(Q[np.ix_(still, still)], onwards.sum(axis=1)).left(Q[np.ix_(moving, still)])
            times[:, still] = pauses
            rates = rates + pauses @ onwards
        self.rates = off_diagonal(rates / speeds[:, None])
        self.real_time = times / speeds[:, None]
        self.shares = theta[moving] * speeds
