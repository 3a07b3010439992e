"""Blocks of QBDs whose level distribution is known."""

import numpy as np


def balanced(down, local, up):
    total = sum(block.sum(axis=1) for block in (down, local, up) if block is not None)
    return down, local - np.diag(total), up


def random_blocks(m, load, seed=0):
    """Every phase moves down at rate 1 and up at rate `load`, so the level alone is an M/M/1 queue."""
    down, local, up = (
        x / x.sum(axis=1, keepdims=True) for x in np.random.default_rng(seed).random((3, m, m))
    )
    return balanced(down, local, load * up)
