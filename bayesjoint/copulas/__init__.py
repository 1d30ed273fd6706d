"""Copulas: the probability that each of several uniform variables falls on a given side of its limit."""
