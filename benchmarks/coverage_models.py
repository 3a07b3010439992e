"""The models on which the coverage of the confidence intervals is measured.

The rules for the lengths of runs of the last four kinds were chosen on other models.
"""

import math

import numpy as np

import qbdlib as qbd

M = qbd.exponential
QUEUES = {
    "M/M/1, load 0.5": qbd.Queue(qbd.poisson(1), M(2)),
    "M/M/1, load 0.9": qbd.Queue(qbd.poisson(0.9), M(1)),
    "M/M/200, load 0.9": qbd.Queue(qbd.poisson(180), M(1), 200),
    "M/M/2000, load 0.9": qbd.Queue(qbd.poisson(1800), M(1), 2000),
    "M/H2/1, scv 10, load 0.6": qbd.Queue(qbd.poisson(0.6), qbd.fit_moments([1, 11])),
    "E4/E4/3, load 0.8": qbd.Queue(qbd.erlang(4, 9.6), qbd.erlang(4, 4), 3),
    "MMPP/M/1, slow bursts, load 0.5": qbd.Queue(qbd.mmpp([[-0.005, 0.005], [0.005, -0.005]], [1, 3]), M(4)),
    "MMPP/M/2, rare overload": qbd.Queue(qbd.mmpp([[-0.01, 0.01], [0.2, -0.2]], [0.5, 4]), M(1), 2),
    "M/M/1/20, loss 5e-7": qbd.Queue(qbd.poisson(1), M(2), 1, 20),
    "M/M/1/30, load 0.8": qbd.Queue(qbd.poisson(0.8), M(1), 1, 30),
    "M/M/2/100, load 1.3": qbd.Queue(qbd.poisson(2.6), M(1), 2, 100),
    "M/M/20+M, load 1.2": qbd.Queue(qbd.poisson(24), M(1), 20, patience=M(0.2)),
    "discrete time, 2 servers, load 0.75": qbd.Queue(
        qbd.DMAP(0.7, 0.3), qbd.DPH([1, 0], [[0.6, 0.4], [0, 0.6]]), 2
    ),
}
P = qbd.poisson


def generator(rates: list[list[float]]) -> np.ndarray:
    return np.array(rates) - np.diag(np.sum(rates, axis=1))


def rarely_long(usual: float, probability: float, long: float) -> qbd.PH:
    return qbd.hyperexponential([1 - probability, probability], [1 / usual, 1 / long])


EIGHT_SOURCES = generator(np.diag(0.4 * np.arange(8, 0, -1), 1) + np.diag(np.arange(1.0, 9), -1))
FLUID = {
    "8 on-off sources, load 0.7": qbd.FluidQueue(EIGHT_SOURCES, np.arange(9), 3.25),
    "a battery, load 1.25": qbd.FluidQueue(
        generator([[0, 0.1, 0], [0.05, 0, 0.05], [0, 0.1, 0]]), [0, 1, 3], 1, 20
    ),
    "a rare long outage, finite buffer": qbd.FluidQueue(
        generator([[0, 2, 0], [3, 0, 0.008], [0.04, 0, 0]]), [0.5, 3, 1], [2, 2, 0], 3
    ),
    "a rare long overload": qbd.FluidQueue(
        generator([[0, 4, 0.01], [2, 0, 0], [0, 0.2, 0]]), [0, 1.2, 2], 1.1
    ),
    "two rare phases that alternate quickly": qbd.FluidQueue(
        generator([[0, 1, 0, 0], [2, 0, 0.01, 0], [0, 0, 0, 3], [0.1, 0, 2, 0]]), [0, 3, 1, 4], 2, 12
    ),
    "a rare slow outflow": qbd.FluidQueue(
        generator([[0, 1, 0.004], [1, 0, 0.004], [0.05, 0.05, 0]]), [0, 2, 1], [1.6, 1.6, 0.2]
    ),
}
MULTICLASS = {
    "3 classes, priority, load 0.75": qbd.MulticlassQueue(
        [P(0.5), P(0.25), P(0.25)], [M(2), qbd.erlang(3, 3), M(1)], 1, "priority"
    ),
    "4 servers, preemptive, load 0.7": qbd.MulticlassQueue([P(2), P(0.9)], [M(2), M(0.5)], 4, "preemptive"),
    "a rare class with long services, FCFS": qbd.MulticlassQueue([P(1), P(0.01)], [M(3), M(0.05)]),
    "rare long services in the high class": qbd.MulticlassQueue(
        [P(0.3), P(0.4)], [rarely_long(0.5, 0.02, 12), M(2)], 1, "preemptive"
    ),
    "rare long bursts of the low class": qbd.MulticlassQueue(
        [P(0.4), qbd.mmpp(generator([[0, 0.003], [0.06, 0]]), [0.3, 2])], [M(2), M(1.5)], 1, "priority"
    ),
}
TANDEM = {
    "5 exponential stations, load up to 0.8": qbd.Tandem(
        P(1), [M(2), M(1.25), M(0.5), M(3), M(1.5)], [1, 1, 3, 1, 1]
    ),
    "Erlang, then hyperexponential": qbd.Tandem(P(0.7), [qbd.erlang(3, 3), qbd.fit_moments([0.9, 4])]),
    "rare long services at the first": qbd.Tandem(P(0.5), [rarely_long(0.4, 0.015, 15), qbd.erlang(2, 2)]),
    "rare long bursts": qbd.Tandem(qbd.mmpp(generator([[0, 0.005], [0.1, 0]]), [0.4, 2.2]), [M(3), M(1.4)]),
    "a long delay, then 2 servers": qbd.Tandem(P(1.4), [qbd.deterministic(40), M(1)], [math.inf, 2]),
}
TIME_VARYING = {
    "a peak, with abandonment": qbd.TimeVaryingQueue([2, 8, 3], M(1), [3, 8, 4], 2, patience=M(1)),
    "an overload, finite capacity": qbd.TimeVaryingQueue([3, 9], qbd.erlang(2, 4), [2, 3], 1.5, capacity=8),
    "no servers in the last period": qbd.TimeVaryingQueue([2, 0.5, 0], M(1.5), [3, 3, 0], 2),
    "rare waits through a long closure": qbd.TimeVaryingQueue([2] + [0] * 11, M(2), [4] + [0] * 10 + [2], 3),
    "rare long services": qbd.TimeVaryingQueue([1, 1.5], rarely_long(0.4, 0.01, 40), [1, 2], 12),
    "periodic, load 0.7": qbd.TimeVaryingQueue([1, 3.2, 2.1], M(1), [2, 4, 3], 2),
    "periodic, closed at night": qbd.TimeVaryingQueue([3, 1, 0, 0], M(2), [3, 2, 0, 0], 4),
}
MODELS = {
    "queue": QUEUES,
    "fluid": FLUID,
    "multiclass": MULTICLASS,
    "tandem": TANDEM,
    "time-varying": TIME_VARYING,
}
