"""The figures that all models share."""
