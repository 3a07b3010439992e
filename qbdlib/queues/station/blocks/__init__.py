"""The blocks of a station's Markov chain, whose level is the number in the system."""
