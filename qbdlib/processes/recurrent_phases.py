"""Removal of the transient phases of an arrival process, and of the unreachable phases of a distribution."""

from typing import Any

import numpy as np

from qbdlib.chains.absorbing import AbsorbingChain
from qbdlib.numerics.communicating_classes import StateMask, reachable, unique_closed_class
from qbdlib.processes.bmap import BMAP
from qbdlib.processes.general.distribution import GeneralDistribution, Renewal
from qbdlib.processes.map import DMAP, MAP
from qbdlib.processes.mmap import MMAP
from qbdlib.processes.ph import DPH, PH


def phases_in_use(model: MAP | DMAP | BMAP | MMAP | PH | DPH | GeneralDistribution | Renewal) -> StateMask:
    """A mask of the recurrent phases of a process, or of the reachable phases of a distribution.

    A computed probability of 0 may be an underflow, so in that case the transition graph decides.
    """
    if isinstance(model, GeneralDistribution | Renewal):
        return np.ones(1, dtype=bool)
    if isinstance(model, BMAP):
        return phases_in_use(model.epochs)
    if isinstance(model, MMAP):
        return phases_in_use(model.merged)
    if isinstance(model, PH | DPH):
        used = model.phase_times > 0
        return used if used.all() else reachable(model.absorbing.rates > 0, model.alpha > 0)
    used = model.stationary > 0
    if not used.all():
        used[unique_closed_class((model.D0 > 0) | (model.D1 > 0), "D0 + D1")] = True
    return used


def without_unused_phases(model: Any) -> Any:
    """The same model restricted to its `phases_in_use`, or the model itself if all phases are in use."""
    used = phases_in_use(model)
    if used.all():
        return model
    if isinstance(model, PH | DPH):
        rates = model.absorbing.rates[used][:, used]
        return model.from_chain(model.alpha[used], AbsorbingChain(rates, model.exit[used], model.discrete))
    if isinstance(model, BMAP | MMAP):
        return model.from_parts(model.blocks[:, used][:, :, used])
    inside = np.ix_(used, used)
    return model.from_parts(model.D0[inside], model.D1[inside])
