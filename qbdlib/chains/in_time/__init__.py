"""A chain on its way: where it is at a given time, and when it first reaches a given level."""
