"""Y.-P. Zhou and N. Gans, Wharton working paper 99-40-B, 1999: Markov-modulated service."""
