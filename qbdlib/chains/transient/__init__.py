"""Transient distributions and first-passage times of continuous-time chains."""
