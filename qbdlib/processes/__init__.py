"""Phase-type distributions and Markovian arrival processes."""

from qbdlib.processes.arrival import DMAP, MAP, as_process
from qbdlib.processes.batch import BMAP, batches
from qbdlib.processes.combinations import maximum, minimum, mixture
from qbdlib.processes.constructors import (
    coxian,
    erlang,
    exponential,
    hyperexponential,
    mmpp,
    poisson,
    superpose,
)
from qbdlib.processes.general import deterministic
from qbdlib.processes.marked import MMAP
from qbdlib.processes.phase_type import DPH, PH

__all__ = [
    "BMAP",
    "DMAP",
    "DPH",
    "MAP",
    "MMAP",
    "PH",
    "as_process",
    "batches",
    "coxian",
    "deterministic",
    "erlang",
    "exponential",
    "hyperexponential",
    "maximum",
    "minimum",
    "mixture",
    "mmpp",
    "poisson",
    "superpose",
]
