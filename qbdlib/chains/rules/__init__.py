"""State-space generation: the levels, phases and blocks of a QBD, from a start state and transition rules."""
