"""Tables and model files: reading them and checking their columns."""
