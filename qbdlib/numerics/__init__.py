"""General numerical algorithms, independent of any queueing model."""
