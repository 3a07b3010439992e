"""Waiting-time and sojourn-time distributions, by model."""
