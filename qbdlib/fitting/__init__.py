"""From moments, samples, distributions and logs to processes."""
