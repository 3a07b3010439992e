"""Enumerated chains that track every server: slow, simple, and independent of the solvers."""

import itertools

import numpy as np

import qbdlib as qbd


def explore(start, moves):
    """The states reachable from `start`, and one rate matrix for each kind of transition."""
    states, index, entries = [start], {start: 0}, []
    for state in states:
        for kind, target, rate in moves(state):
            if rate > 0:
                if target not in index:
                    index[target] = len(states)
                    states.append(target)
                entries.append((kind, index[state], index[target], rate))
    kinds = {kind: np.zeros((len(states),) * 2) for kind in ["in", "lost", "done", "other"]}
    for kind, i, j, rate in entries:
        kinds[kind][i, j] += rate
    Q = sum(kinds.values())
    Q -= np.diag(Q.sum(axis=1))
    pi = np.linalg.solve(np.vstack([Q.T[:-1], np.ones(len(Q))]), np.eye(len(Q))[-1])
    return states, pi, Q, kinds


def continuous(queue, room):
    """States are (customers, arrival phase, sorted phases of the servers in use)."""
    A, S, c = queue.arrivals, queue.service, queue.servers
    modulated = isinstance(S, qbd.MAP)

    def started(busy, needed):
        if modulated or not needed:
            return [(busy, 1)]
        return [(tuple(sorted((*busy, j))), S.alpha[j]) for j in range(S.phases)]

    def moves(state):
        n, a, busy = state
        for b in range(A.phases):
            yield "other", (n, b, busy), A.D0[a, b]
            for new, chance in started(busy, n < c):
                yield ("in" if n < room else "lost"), (min(n + 1, room), b, new), A.D1[a, b] * chance
        for i, phase in enumerate(busy if n else ()):
            rest = busy[:i] + busy[i + 1 :]
            for j in range(S.phases):
                yield "other", (n, a, tuple(sorted((*rest, j)))), (S.D0 if modulated else S.T)[phase, j]
                if modulated:
                    yield "done", (n - 1, a, (j,)), S.D1[phase, j]
            for new, chance in [] if modulated else started(rest, n > c):
                yield "done", (n - 1, a, new), S.exit[phase] * chance
        if queue.patience:
            yield "other", (n - 1, a, busy), (n - c) / queue.patience.mean()

    return explore((0, 0, (0,) if modulated else ()), moves)


def discrete(queue, room):
    A, S, c = queue.arrivals, queue.service, queue.servers
    step = np.column_stack([S.T, S.exit])

    def moves(state):
        n, a, busy = state
        for after in itertools.product(range(S.phases + 1), repeat=len(busy)):
            stay = [j for j in after if j < S.phases]
            left, chance = n - len(busy) + len(stay), step[list(busy), list(after)].prod()
            for kind, D, total in (
                ("other", A.D0, left),
                ("in" if left < room else "lost", A.D1, min(left + 1, room)),
            ):
                for new in itertools.product(range(S.phases), repeat=min(total, c) - len(stay)):
                    for b in range(A.phases):
                        yield (
                            kind,
                            (total, b, tuple(sorted([*stay, *new]))),
                            chance * D[a, b] * S.alpha[list(new)].prod(),
                        )

    return explore((0, 0, ()), moves)


def plain_pmf(queue, room):
    states, pi, _, _ = continuous(queue, room)
    return np.bincount([state[0] for state in states], pi)
