"""The reports of a multilevel model."""
