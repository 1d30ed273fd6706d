"""The fit and the posterior of a survival model."""

from bayesjoint.models.survival.plots import SurvivalReports
from bayesjoint.results.fit import Fit
from bayesjoint.results.posterior import Posterior


class SurvivalFit(SurvivalReports, Fit):
    """The result of ``Survival.fit()``."""


class SurvivalPosterior(SurvivalReports, Posterior):
    """The result of ``Survival.sample()``."""
