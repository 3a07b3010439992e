"""Multiclass queues, under first-come, first-served (FCFS) or priority scheduling."""
