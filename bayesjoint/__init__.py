"""Bayesian joint regression: models whose outcomes are tied together by something unobserved."""

from bayesjoint import datasets
from bayesjoint.errors import BayesjointWarning, ConvergenceWarning, DataWarning, InputError
from bayesjoint.models.binary.model import JointBinary

__version__ = "0.1.0"
__all__ = ["BayesjointWarning", "ConvergenceWarning", "DataWarning", "InputError", "JointBinary", "datasets"]
