"""The interface that every distribution shares with scipy.stats, and the numerical methods behind it."""
