"""Responses under a copula."""
