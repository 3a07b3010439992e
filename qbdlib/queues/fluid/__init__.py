"""Markov-modulated fluid queues: the buffer level, and the sojourn time of the fluid."""
