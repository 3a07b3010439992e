"""Several classes of customers at one station: the ways to solve it."""
