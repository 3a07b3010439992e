"""A single-station queue: its `model`, the `blocks` of its chain, its `solvers` and their `measures`."""
