"""The distributions of a single response, a file for each, and their links."""
