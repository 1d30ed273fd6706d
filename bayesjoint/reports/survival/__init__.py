"""The reports of a survival model."""
