"""The reports of a marked process."""
