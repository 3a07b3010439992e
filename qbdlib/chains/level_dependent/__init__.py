"""Level-dependent QBDs: their states and blocks, and the truncation of infinitely many levels."""
