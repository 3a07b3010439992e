"""The fastest known pure-Python call of a peer for each workload. Each returns what ours does."""

import ciw
import line_solver as line
import numpy as np
import phasedist
from line_solver.api.mam import ldqbd
from line_solver.api.qsys import qsys_mapmc, qsys_mapphc
from line_solver.lib.thirdparty.butools.queues import MAPMAP1
from line_solver.lib.thirdparty.smc import qbd_cr

import qbdlib as qbd
from qbdlib.processes import as_process


def matrices(model: qbd.MAP | qbd.PH) -> tuple[np.ndarray, np.ndarray]:
    process = as_process(model)
    return np.array(process.D0), np.array(process.D1)


def many_servers(queue: qbd.Queue) -> float:
    if queue.servers > 50:
        return qsys_mapmc(*matrices(queue.arrivals), 1 / queue.service.mean(), queue.servers).meanQueueLength
    service = np.array(queue.service.alpha), np.array(queue.service.T)
    return qsys_mapphc(*matrices(queue.arrivals), *service, queue.servers, num_w_moms=0).meanQueueLength


def rate_matrix(blocks: tuple[np.ndarray, ...]) -> np.ndarray:
    return qbd_cr(*blocks)["R"]


def coxian_servers(queue: qbd.Queue) -> float:
    model = line.Network("queue")
    source, station = line.Source(model, "in"), line.Queue(model, "servers", line.SchedStrategy.FCFS)
    sink, jobs = line.Sink(model, "out"), line.OpenClass(model, "jobs")
    # One unit in the last place away from the round rate, LINE overflows and falls back on an approximation.
    source.setArrival(jobs, line.Erlang(round(2 * queue.arrivals.rate, 10), 2))
    rates = -queue.service.T.diagonal()
    station.setService(jobs, line.Coxian(rates, queue.service.exit / rates))
    station.setNumberOfServers(queue.servers)
    model.link(line.Network.serialRouting(source, station, sink))
    return float(np.ravel(line.SolverMAM(model, verbose=False).getAvgQLen())[1])


def finite_room(queue: qbd.Queue) -> float:
    (D0, D1), (S0, S1), N = matrices(queue.arrivals), matrices(queue.service), queue.capacity
    same = np.eye(2)
    up, down, local = np.kron(D1, same), np.kron(same, S1), np.kron(D0, same) + np.kron(same, S0)
    ups = [np.kron(D1, queue.service.alpha[None]), *[up] * (N - 1)]
    downs = [np.kron(same, queue.service.exit[:, None]), *[down] * (N - 1)]
    levels = ldqbd(ups, [D0, *[local] * (N - 1), local + up], downs).pi
    return float(sum(k * np.sum(level) for k, level in enumerate(levels)))


def single_server(queue: qbd.Queue) -> float:
    return float(
        np.ravel(MAPMAP1(*map(np.matrix, matrices(queue.arrivals) + matrices(queue.service)), "ncMoms", 1))[0]
    )


def simulation(customers: int) -> float:
    ciw.seed(0)
    arrivals, service = [ciw.dists.Exponential(1)], [ciw.dists.Exponential(1)]
    run = ciw.Simulation(ciw.create_network(arrivals, service_distributions=service, number_of_servers=[2]))
    run.simulate_until_max_customers(customers)
    return float(np.mean([record.waiting_time for record in run.get_all_records()]))


def likelihood(sample: np.ndarray) -> float:
    return float(phasedist.fit(obs=sample, nphases=4, dtype="coxian", seed=0, fixediter=100).getloglik())
