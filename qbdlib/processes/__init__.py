"""Phase-type distributions and Markovian arrival processes."""

from qbdlib.processes.bmap import BMAP, batches
from qbdlib.processes.constructors import (
    coxian,
    erlang,
    exponential,
    hyperexponential,
    mmpp,
    poisson,
    superpose,
)
from qbdlib.processes.general.distribution import deterministic
from qbdlib.processes.map import DMAP, MAP, as_process
from qbdlib.processes.mmap import MMAP
from qbdlib.processes.ph import DPH, PH
from qbdlib.processes.ph_combinations import maximum, minimum, mixture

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
