"""The models on which the coverage of the confidence intervals is measured."""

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
    "slotted, 2 servers, load 0.75": qbd.Queue(
        qbd.DMAP(0.7, 0.3), qbd.DPH([1, 0], [[0.6, 0.4], [0, 0.6]]), 2
    ),
}

MODELS = {"queue": QUEUES}
