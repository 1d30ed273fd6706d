"""Generalized linear and additive models with group effects."""
