"""The reports of a survival model."""

from typing import Literal

from bayesjoint.reports.fitted import Fitted
from bayesjoint.specifications.survival.specification import SurvivalSpecification

type SurvivalFitted = Fitted[SurvivalSpecification]
type Equation = Literal["event", "censoring"]
