"""The example of section 5, and its table."""

from collections.abc import Sequence

import pandas as pd

from qbdlib.papers.he_alfa.constructions import csfp, decay_rate, tpfs
from qbdlib.processes import DMAP, DPH
from qbdlib.queues.station.blocks.dmap_dph_c import DiscreteChain
from qbdlib.queues.station.blocks.server_states import state_count
from qbdlib.queues.station.model import as_markovian
from qbdlib.queues.station.queue import Queue

ARRIVALS = DMAP([[0.2, 0.3], [0.1, 0.4]], [[0.4, 0.1], [0.5, 0.0]])
SERVICE = DPH([0.1, 0.9], [[0.2, 0.2], [0.1, 0.7]])


def queue(servers: int) -> Queue:
    return Queue(ARRIVALS, SERVICE, servers)


def sizes(servers: Sequence[int]) -> pd.DataFrame:
    """The order of the repeating blocks under TPFS and CSFP, for each number of servers."""
    m_a, m_s = ARRIVALS.phases, SERVICE.phases
    rows = [{"TPFS": m_a * m_s**K, "CSFP": m_a * state_count(K, m_s)} for K in servers]
    return pd.DataFrame(rows, index=pd.Index(servers, name="K"))


def table(servers: Sequence[int], largest_tpfs: int) -> pd.DataFrame:
    """Table 1. TPFS is solved while its blocks have at most `largest_tpfs` rows."""
    frame, models = sizes(servers), [queue(K) for K in servers]
    frame["E[q]"] = [model.solve().number_in_system.mean() for model in models]
    for name, build in ("CSFP", csfp), ("TPFS", tpfs):
        means: list[float | None] = []
        for model, size in zip(models, frame[name], strict=True):
            if name == "CSFP" or size <= largest_tpfs:
                means.append(DiscreteChain(as_markovian(model), build(model)).solve().levels.mean())
            else:
                means.append(None)
        frame[f"E[q] by {name}"] = means
    return frame


def decay_rates(servers: Sequence[int]) -> pd.DataFrame:
    """The decay rate, both as the spectral radius of R and as the root of the scalar equation."""
    rows = [
        {"load": model.load, "spectral radius of R": model.solve().decay_rate, "root": decay_rate(model)}
        for model in map(queue, servers)
    ]
    return pd.DataFrame(rows, index=pd.Index(servers, name="K"))
