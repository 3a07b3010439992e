"""The peers' pure-Python calls. Each builds its model from the same input as ours, and returns the same."""

import ciw
import line_solver as line
import numpy as np
import phasedist
from line_solver.api.mam import ldqbd
from line_solver.api.mc import ctmc_transient
from line_solver.api.qsys import (
    qsys_bmapm1,
    qsys_mapdc,
    qsys_mapg1k,
    qsys_mapmc,
    qsys_mapphc,
    qsys_mdc_crommelin,
    qsys_mmapgk1,
)
from line_solver.lib.thirdparty.butools.queues import MAPMAP1, MMAPPH1FCFS, MMAPPH1NPPR, FluidQueue
from line_solver.lib.thirdparty.mapmsg import solve_steady_state
from line_solver.lib.thirdparty.smc import qbd_cr
from most_queue.random.map_ph import MAPParams, PHParams
from most_queue.sim.base import QsSim
from most_queue.theory.calc_params import CalcParams
from most_queue.theory.fifo.m_d_n import MDn
from most_queue.theory.matrix.map_mmc import MapMMcCalc
from most_queue.theory.matrix.map_ph1 import MapPh1Calc
from most_queue.theory.matrix.map_phc import MapPhCCalc
from most_queue.theory.priority.preemptive.mmk_prty_exact import MMkPriorityExact

from benchmarks.workloads import LEVELS, SOJOURNS, Day, Marked, Open, Plain


def _completions(model: Plain) -> tuple[np.ndarray, np.ndarray]:
    return model.T, np.outer(-model.T.sum(axis=1), model.alpha)


def dense_mean(model: Plain) -> float:
    """Our own dense solver, since no peer reaches the sizes of the sparse one."""
    return model.queue().solve("dense").number_in_system.mean()


def line_mapmc(model: Plain) -> float:
    return qsys_mapmc(model.D0, model.D1, -model.T[0, 0], model.servers).meanQueueLength


def line_mapphc(model: Plain) -> float:
    return qsys_mapphc(model.D0, model.D1, model.alpha, model.T, model.servers, num_w_moms=0).meanQueueLength


def most_queue_mean(model: Plain) -> float:
    if len(model.T) == 1:
        queue = MapMMcCalc(model.servers)
        queue.set_servers(-model.T[0, 0])
    else:
        queue = MapPhCCalc(model.servers)
        queue.set_servers(PHParams(model.alpha, model.T))
    queue.set_sources(MAPParams(model.D0, model.D1))
    return queue.get_v()[0] * model.arrival_rate


def line_rate_matrix(blocks: tuple[np.ndarray, ...]) -> np.ndarray:
    return qbd_cr(*blocks)["R"]


def line_coxian_servers(model: Plain) -> float:
    network = line.Network("queue")
    source, station = line.Source(network, "in"), line.Queue(network, "servers", line.SchedStrategy.FCFS)
    sink, jobs = line.Sink(network, "out"), line.OpenClass(network, "jobs")
    # One unit in the last place away from the round rate, LINE overflows and falls back on an approximation.
    source.setArrival(jobs, line.Erlang(round(2 * model.arrival_rate, 10), 2))
    rates = -model.T.diagonal()
    station.setService(jobs, line.Coxian(rates, -model.T.sum(axis=1) / rates))
    station.setNumberOfServers(model.servers)
    network.link(line.Network.serialRouting(source, station, sink))
    return float(np.ravel(line.SolverMAM(network, verbose=False).getAvgQLen())[1])


def line_finite_room(model: Plain) -> float:
    D0, D1, (S0, S1), N = model.D0, model.D1, _completions(model), model.capacity
    same = np.eye(2)
    up, down, local = np.kron(D1, same), np.kron(same, S1), np.kron(D0, same) + np.kron(same, S0)
    ups = [np.kron(D1, model.alpha[None]), *[up] * (N - 1)]
    downs = [np.kron(same, -model.T.sum(axis=1)[:, None]), *[down] * (N - 1)]
    levels = ldqbd(ups, [D0, *[local] * (N - 1), local + up], downs).pi
    return float(sum(k * np.sum(level) for k, level in enumerate(levels)))


def line_distribution(model: Plain) -> np.ndarray:
    matrices = map(np.matrix, (model.D0, model.D1, *_completions(model)))
    return np.ravel(MAPMAP1(*matrices, "ncDistr", LEVELS))


def most_queue_distribution(model: Plain) -> np.ndarray:
    queue = MapPh1Calc(CalcParams(p_num=LEVELS))
    queue.set_sources(MAPParams(model.D0, model.D1))
    queue.set_servers(PHParams(model.alpha, model.T))
    return np.array(queue.get_p())


def ciw_simulation(customers: int) -> float:
    ciw.seed(0)
    arrivals, service = [ciw.dists.Exponential(1)], [ciw.dists.Exponential(1)]
    run = ciw.Simulation(ciw.create_network(arrivals, service_distributions=service, number_of_servers=[2]))
    run.simulate_until_max_customers(customers)
    return float(np.mean([record.waiting_time for record in run.get_all_records()]))


def most_queue_simulation(customers: int) -> float:
    run = QsSim(2, verbose=False, seed=0)
    run.set_sources(1.0, "M")
    run.set_servers(1.0, "M")
    return float(run.run(customers).w[0])


def phasedist_likelihood(sample: np.ndarray) -> float:
    return float(phasedist.fit(obs=sample, nphases=4, dtype="coxian", seed=0, fixediter=100).getloglik())


def line_day(model: Day) -> np.ndarray:
    """On a generator built by hand, with a waiting room of seven standard deviations at the peak."""
    most = model.servers.max()
    present = np.arange(most + int(7 * np.sqrt(2 * most)))
    law, before, means = np.eye(len(present))[0], model.servers[0], []
    for rate, servers in zip(*model, strict=True):
        going = np.maximum(np.minimum(present, before) - servers, 0)
        law = np.bincount(present - going, law, len(present))
        leaving = 12 * np.minimum(present, servers) + 6 * np.maximum(present - servers, 0)
        Q = np.diag(np.full(len(present) - 1, rate), 1) + np.diag(leaving[1:], -1)
        law, before = ctmc_transient(Q - np.diag(Q.sum(axis=1)), law, 0.5), servers
        means.append(present @ law)
    return np.array(means)


def line_mdc(model: Open) -> float:
    return qsys_mdc_crommelin(model.blocks[1].item(), 1.0, model.servers)["mean_queue_length"]


def most_queue_mdc(model: Open) -> float:
    queue = MDn(model.servers)
    queue.set_sources(model.blocks[1].item())
    queue.set_servers(1.0)
    masses = np.real(queue.calc_p())
    return float(np.arange(len(masses)) @ masses)


def line_mapdc(model: Open) -> float:
    return qsys_mapdc(*model.blocks, 1.0, model.servers)["mean_queue_length"]


def line_mapg1(model: Open) -> float:
    found = qsys_mmapgk1([*model.blocks, model.blocks[1]], [line.Det(1.0)], num_w_moms=1)
    return float(np.sum(found.meanQueueLength))


def line_mapg1k(model: Open) -> float:
    return qsys_mapg1k(*model.blocks, {"type": "det", "d": 1.0}, model.capacity)["meanQueueLength"]


def line_bmapm1(model: Open) -> float:
    return qsys_bmapm1(model.blocks, 1.0)["meanQueueLength"]


def line_abandonment(model: Open) -> float:
    """It takes the patience as 100 steps, each at its middle, and so is a little off."""
    steps = 100
    edges = np.linspace(0, 2, steps + 1)
    middles = edges + edges[1] / 2
    given_up = np.append(0, 1 - (1 + 2 * middles) * np.exp(-2 * middles))
    found = solve_steady_state(
        model.servers, 1, 1.0, *model.blocks, given_up, np.append(edges[1:], 1e7), steps + 1
    )
    return float(found.steady_state[2])


def _butools(model: Marked) -> tuple[list[np.matrix], ...]:
    """Its last class is the highest. All are alike here, so only the answers need reversing."""
    count = len(model.blocks) - 1
    return [*map(np.matrix, model.blocks)], [np.matrix(model.alpha)] * count, [np.matrix(model.T)] * count


def line_in_order(model: Marked) -> np.ndarray:
    return np.ravel(MMAPPH1FCFS(*_butools(model), "stMoms", 1))


def line_priority(model: Marked) -> np.ndarray:
    return np.ravel(MMAPPH1NPPR(*_butools(model), "stMoms", 1))[::-1]


def line_priority_sojourns(model: Marked) -> list[np.ndarray]:
    return MMAPPH1NPPR(*_butools(model), "stDistr", SOJOURNS)[::-1]


def most_queue_preemptive(rates: tuple[list[float], list[float]]) -> list[float]:
    queue = MMkPriorityExact(2)
    queue.set_sources(rates[0])
    queue.set_servers(rates[1])
    return [moments[0] for moments in queue.run().v]


def line_fluid(model: tuple[np.ndarray, ...]) -> float:
    Q, inflow, outflow = model
    return FluidQueue(*map(np.matrix, (Q, np.diag(inflow), np.diag(outflow))), "flMoms", 1)[0]


def _two_stations(model: Marked, method: str) -> np.ndarray:
    network = line.Network("line")
    source = line.Source(network, "in")
    stations = [line.Queue(network, name, line.SchedStrategy.FCFS) for name in ("first", "second")]
    sink, jobs = line.Sink(network, "out"), line.OpenClass(network, "jobs")
    source.setArrival(jobs, line.MAP(*model.blocks))
    for station in stations:
        station.setService(jobs, line.Erlang(-model.T[0, 0], len(model.T)))
    network.link(line.Network.serialRouting(source, *stations, sink))
    return np.ravel(line.SolverMAM(network, method=method, verbose=False).getAvgQLen())[1:]


def line_mna(model: Marked) -> np.ndarray:
    return _two_stations(model, "mna")


def line_decomposed(model: Marked) -> np.ndarray:
    return _two_stations(model, "dec.source.mmap")
