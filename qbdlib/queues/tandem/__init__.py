"""Tandem queues, in which each station's departures are the next station's arrivals."""
