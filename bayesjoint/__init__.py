"""Bayesian joint regression: models whose outcomes are tied together by something unobserved."""

from typing import TYPE_CHECKING

from bayesjoint import datasets
from bayesjoint.data.tables import read_table
from bayesjoint.errors import BayesjointWarning, ConvergenceWarning, DataWarning, InputError
from bayesjoint.models.comparison import compare
from bayesjoint.models.joint import Joint, JointBinary
from bayesjoint.models.loading import load
from bayesjoint.models.marked import MarkedProcess
from bayesjoint.models.multilevel import Multilevel
from bayesjoint.models.sensitivity import prior_sensitivity
from bayesjoint.models.survival import Survival

if TYPE_CHECKING:
    from bayesjoint.bayes.multivariate_binary import MultivariateBinary

__version__ = "0.2.0"
__all__ = [
    "BayesjointWarning",
    "ConvergenceWarning",
    "DataWarning",
    "InputError",
    "Joint",
    "JointBinary",
    "MarkedProcess",
    "Multilevel",
    "MultivariateBinary",
    "Survival",
    "compare",
    "datasets",
    "load",
    "prior_sensitivity",
    "read_table",
]


def __getattr__(name: str) -> object:
    if name != "MultivariateBinary":
        raise AttributeError(f"module 'bayesjoint' has no attribute {name!r}")
    from bayesjoint.bayes.multivariate_binary import MultivariateBinary  # It loads PyMC, which is slow.

    return MultivariateBinary
