"""Performance measures from a solved chain: queue lengths, waiting times and departures."""
