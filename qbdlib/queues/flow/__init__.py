"""A buffer of fluid: its level, and the time that a drop spends in it."""
