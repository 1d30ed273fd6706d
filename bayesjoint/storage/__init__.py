"""The saved file, and what it may hold."""
