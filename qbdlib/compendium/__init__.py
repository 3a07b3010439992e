"""The book's tools: `Chapter` and the ledger, and the packages that run and publish the notebooks."""
