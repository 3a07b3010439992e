"""A queue whose arrival rate and staff change from one period to the next."""
