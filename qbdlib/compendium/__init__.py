"""The ledger, the chapters and their runner."""
