"""Each source's own algorithms, as published and as corrected."""
