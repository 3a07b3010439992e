"""A queue with classes as a plain chain that lists every customer, in a room that is all but never full."""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, spsolve

import qbdlib as qbd

UNSTARTED = -1


class Listed:
    """A state is the arrival phase and a tuple of (class, service phase, is tagged). The first are served."""

    def __init__(self, queue, room):
        self.queue, self.room, self.c = queue, room, queue.servers
        if isinstance(queue.arrivals, qbd.MMAP):
            self.D = queue.arrivals.blocks
        else:
            self.D = [np.diag([-queue.rates.sum()]), *(np.diag([rate]) for rate in queue.rates)]
        self.states, Q = self.explore([(0, ())], lambda state: False)
        rest = spsolve(sparse.csc_array(Q[1:, 1:].T), -Q[[0], 1:].toarray()[0])
        self.pi = np.append(1, rest) / (1 + rest.sum())

    def started(self, line):
        options = []
        for k, phase, tag in line[: self.c]:
            alpha = self.queue.services[k].alpha
            options.append(
                [((k, j, tag), p) for j, p in enumerate(alpha) if p] if phase < 0 else [((k, phase, tag), 1)]
            )
        for choice in itertools.product(*options):
            served = [one for one, _ in choice]
            if self.queue.discipline == "priority":
                served.sort()
            yield (*served, *line[self.c :]), np.prod([p for _, p in choice])

    def joined(self, line, k, tag):
        fixed = {"fcfs": len(line), "priority": self.c, "preemptive": 0}[self.queue.discipline]
        rest = sorted([*line[fixed:], (k, UNSTARTED, tag)], key=lambda one: one[0])
        return self.started((*line[:fixed], *rest))

    def moves(self, state):
        a, line = state
        for k, block in enumerate(self.D):
            for b in np.flatnonzero(block[a] > 0):
                for new, p in self.joined(line, k - 1, False) if k and len(line) < self.room else [(line, 1)]:
                    yield (b, new), block[a, b] * p
        for i, (k, phase, tag) in enumerate(line[: self.c]):
            service = self.queue.services[k]
            for j in np.flatnonzero(service.T[phase] > 0):
                yield (a, (*line[:i], (k, j, tag), *line[i + 1 :])), service.T[phase, j]
            for new, p in self.started(line[:i] + line[i + 1 :]) if service.exit[phase] else []:
                yield (a, new), service.exit[phase] * p

    def explore(self, starts, is_over):
        states, index, entries = list(starts), {state: i for i, state in enumerate(starts)}, []
        for i, state in enumerate(states):
            for target, rate in self.moves(state):
                entries.append((i, i, -rate))
                if not is_over(target):
                    if target not in index:
                        index[target] = len(states)
                        states.append(target)
                    entries.append((i, index[target], rate))
        rows, columns, rates = zip(*entries, strict=True)
        return states, sparse.csr_array((rates, (rows, columns)), shape=(len(states),) * 2)

    def numbers(self, k, waiting=False):
        counts = [sum(one[0] == k for one in line[self.c * waiting :]) for _, line in self.states]
        return np.bincount(counts, self.pi)

    def time(self, k, span):
        """The start and the generator of the time."""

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
        if span == "waiting_time":  # cut the time in service out
            out = np.array([is_served(state) for state in states])
            through = sparse.csr_array(
                spsolve(sparse.csc_array(-T[out][:, out]), sparse.csc_array(T[out][:, ~out]))
            )
            return start[~out] + start[out] @ through, T[~out][:, ~out] + T[~out][:, out] @ through
        return start, T

    def tail_and_density(self, k, span, times):
        start, T = self.time(k, span)
        rows = np.array([expm_multiply(T.T * t, start) for t in times])
        return rows.sum(axis=1), -rows @ T.sum(axis=1)
