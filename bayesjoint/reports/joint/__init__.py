"""The reports of a joint model."""

from bayesjoint.reports.fitted import Fitted
from bayesjoint.specifications.joint.specification import JointSpecification

type JointFitted = Fitted[JointSpecification]
