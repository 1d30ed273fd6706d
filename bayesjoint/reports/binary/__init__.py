"""The reports of a joint binary model."""

from bayesjoint.reports.fitted import Fitted
from bayesjoint.specifications.binary.specification import BinarySpecification

type BinaryFitted = Fitted[BinarySpecification]
