"""The fit and the posterior of a survival model."""

from bayesjoint.models.fit import Fit
from bayesjoint.models.posterior import Posterior
from bayesjoint.reports.survival.plots import SurvivalReports


class SurvivalFit(SurvivalReports, Fit):
    """The result of ``Survival.fit()``."""


class SurvivalPosterior(SurvivalReports, Posterior):
    """The result of ``Survival.sample()``."""
