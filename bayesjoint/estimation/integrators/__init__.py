"""The ways to integrate group effects out of a likelihood, a file for each."""
