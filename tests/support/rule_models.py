"""Rules for the tests, and a dense solution of them that shares no code with qbdlib."""

import math

import numpy as np


def birth_death(birth, death):
    """Rates are numbers or functions of the level."""

    def moves(state):
        (n,) = state
        yield (n + 1,), birth(n) if callable(birth) else birth
        if n > 0:
            yield (n - 1,), death(n) if callable(death) else death

    return moves


def product_form(birth, death, count):
    logs = np.cumsum([0] + [math.log(birth(n) / death(n + 1)) for n in range(count - 1)])
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def set_up(arrival, unit=1.0):
    def moves(state):
        n, server = state
        yield (n + 1, server), arrival * unit
        if server == "off" and n > 0:
            yield (n, "on"), unit
        if server == "on":
            yield (n - 1, "on" if n > 1 else "off"), unit

    return moves


def retrials(servers, arrival, retry=1.0, unit=1.0):
    def moves(state):
        orbit, busy = state
        yield (orbit, busy - 1), busy * unit
        if busy < servers:
            yield (orbit, busy + 1), arrival * unit
            yield (orbit - 1, busy + 1), orbit * retry * unit
        else:
            yield (orbit + 1, busy), arrival * unit

    return moves


def enumerated(start, moves, top):
    """The sorted states up to level `top`, and the rates among them."""
    seen, waiting = {start}, [start]
    while waiting:
        for target, rate in moves(waiting.pop()):
            if rate > 0 and target[0] <= top and target not in seen:
                seen.add(target)
                waiting.append(target)
    states = sorted(seen)
    place = {state: i for i, state in enumerate(states)}
    rates = np.zeros((len(states), len(states)))
    for state in states:
        for target, rate in moves(state):
            if target in place and target != state:
                rates[place[state], place[target]] += rate
    return states, rates - np.diag(rates.sum(axis=1))


def dense_solution(start, moves, top):
    states, generator = enumerated(start, moves, top)
    generator[:, 0] = 1
    return dict(zip(states, np.linalg.solve(generator.T, np.eye(len(states))[0]), strict=True))
