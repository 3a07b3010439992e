"""qbdlib beside its peers."""
