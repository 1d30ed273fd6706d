"""Joint models of binary responses."""
