"""Penalized maximum likelihood, for any objective."""
