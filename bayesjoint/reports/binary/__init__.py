"""The reports of a joint binary model."""
