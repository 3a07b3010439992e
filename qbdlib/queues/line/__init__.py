"""Stations in line: what each passes on to the next, and their solution."""
