"""Running notebooks: their parameters, their kernels, and the output of one run or of a batch."""
