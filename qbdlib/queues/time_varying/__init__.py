"""Queues whose arrival rate and number of servers change from one period to the next."""
