"""The reports of a multilevel model."""

from bayesjoint.reports.fitted import Fitted
from bayesjoint.specifications.multilevel.specification import MultilevelSpecification

type MultilevelFitted = Fitted[MultilevelSpecification]
