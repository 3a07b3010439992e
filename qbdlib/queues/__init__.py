"""The queueing models, one to a package. Each has a `model`, a `queue` and a `solution`."""
