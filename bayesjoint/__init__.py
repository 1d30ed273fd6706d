"""Bayesian joint regression: models whose outcomes are tied together by something unobserved."""

from bayesjoint import datasets
from bayesjoint.errors import BayesjointWarning, ConvergenceWarning, DataWarning, InputError
from bayesjoint.models.binary.model import JointBinary
from bayesjoint.models.comparison import compare
from bayesjoint.models.multilevel.model import Multilevel
from bayesjoint.models.survival.model import Survival

__version__ = "0.1.0"
__all__ = [
    "BayesjointWarning",
    "ConvergenceWarning",
    "DataWarning",
    "InputError",
    "JointBinary",
    "Multilevel",
    "Survival",
    "compare",
    "datasets",
]
