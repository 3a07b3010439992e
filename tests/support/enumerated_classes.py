"""A multiclass queue as an enumerated chain of every customer, with a buffer that is almost never full."""

import itertools
import math
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, splu, spsolve

import qbdlib as qbd

UNSTARTED = -1


def positive_entries(matrix):
    """The column and the value of each, by row."""
    return [[(j, rate) for j, rate in enumerate(row) if rate > 0] for row in matrix.tolist()]


def exit_probabilities(T, exits):
    """(-T)^-1 exits, as a sparse matrix. Most columns of `exits` are zero, and need no solving."""
    used = np.unique(exits.indices)
    solved = sparse.csr_array(splu(sparse.csc_array(-T)).solve(exits[:, used].toarray()))
    return solved @ sparse.eye_array(exits.shape[1], format="csr")[used]


class Listed:
    """A state is the arrival phase and a tuple of (class, service phase, is tagged). The first are served."""

    def __init__(self, queue, room):
        self.queue, self.room, self.c = queue, room, queue.servers
        if isinstance(queue.arrivals, qbd.MMAP):
            self.D = queue.arrivals.blocks
        else:
            self.D = [np.diag([-queue.rates.sum()]), *(np.diag([rate]) for rate in queue.rates)]
        self.D_rows = [positive_entries(block) for block in self.D]
        self.T_rows = [positive_entries(service.T) for service in queue.services]
        self.exits = [service.exit.tolist() for service in queue.services]
        self.started = cache(self.started)  # the same queue comes up in many states
        self.states, Q = self.explore([(0, ())], lambda state: False)
        rest = spsolve(sparse.csc_array(Q[1:, 1:].T), -Q[[0], 1:].toarray()[0])
        self.pi = np.append(1, rest) / (1 + rest.sum())

    def started(self, line):
        options = []
        for k, phase, tag in line[: self.c]:
            alpha = self.queue.services[k].alpha.tolist()
            options.append(
                [((k, j, tag), p) for j, p in enumerate(alpha) if p] if phase < 0 else [((k, phase, tag), 1)]
            )
        outcomes = []
        for choice in itertools.product(*options):
            served = [one for one, _ in choice]
            if self.queue.discipline == "priority":
                served.sort()
            outcomes.append(((*served, *line[self.c :]), math.prod(p for _, p in choice)))
        return outcomes

    def joined(self, line, k, tag):
        fixed = {"fcfs": len(line), "priority": self.c, "preemptive": 0}[self.queue.discipline]
        rest = sorted([*line[fixed:], (k, UNSTARTED, tag)], key=lambda one: one[0])
        return self.started((*line[:fixed], *rest))

    def moves(self, state):
        a, line = state
        for k, rows in enumerate(self.D_rows):
            for new, p in self.joined(line, k - 1, False) if k and len(line) < self.room else [(line, 1)]:
                for b, rate in rows[a]:
                    yield (b, new), rate * p
        for i, (k, phase, tag) in enumerate(line[: self.c]):
            for j, rate in self.T_rows[k][phase]:
                yield (a, (*line[:i], (k, j, tag), *line[i + 1 :])), rate
            for new, p in self.started(line[:i] + line[i + 1 :]) if self.exits[k][phase] else []:
                yield (a, new), self.exits[k][phase] * p

    def explore(self, starts, is_over):
        states, index, entries = list(starts), {state: i for i, state in enumerate(starts)}, []
        for i, state in enumerate(states):
            outflow = 0
            for target, rate in self.moves(state):
                outflow += rate
                if target not in index:
                    if is_over(target):
                        continue
                    index[target] = len(states)
                    states.append(target)
                entries.append((i, index[target], rate))
            entries.append((i, i, -outflow))
        rows, columns, rates = zip(*entries, strict=True)
        return states, sparse.csr_array((rates, (rows, columns)), shape=(len(states),) * 2)

    def numbers(self, k, waiting=False):
        counts = [sum(one[0] == k for one in line[self.c * waiting :]) for _, line in self.states]
        return np.bincount(counts, self.pi)

    def time(self, k, span):
        """The initial vector and the sub-generator of the phase-type time named by `span`."""

        def is_served(state):
            return any(tag for *_, tag in state[1][: self.c])

        def is_over(state):
            return is_served(state) if span == "first_wait" else not any(tag for *_, tag in state[1])

        starts = {}
        for (a, line), chance in zip(self.states, self.pi, strict=True):
            for b in np.flatnonzero(self.D[k + 1][a]) if len(line) < self.room else []:
                for new, p in self.joined(line, k, True):
                    if not is_over((b, new)):
                        starts[b, new] = starts.get((b, new), 0) + chance * p * self.D[k + 1][a, b]
        states, T = self.explore(list(starts), is_over)
        start = np.zeros(len(states))
        start[: len(starts)] = np.array(list(starts.values())) / self.queue.rates[k]
        if span == "waiting_time":  # censor the time in service
            out = np.array([is_served(state) for state in states])
            through = exit_probabilities(T[out][:, out], T[out][:, ~out])
            return start[~out] + start[out] @ through, T[~out][:, ~out] + T[~out][:, out] @ through
        return start, T

    def tail_and_density(self, k, span, times):
        start, T = self.time(k, span)
        rows = np.array([expm_multiply(T.T * t, start) for t in times])
        return rows.sum(axis=1), -rows @ T.sum(axis=1)
