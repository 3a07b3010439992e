"""The exact solvers of a single station, named in Kendall's notation."""
