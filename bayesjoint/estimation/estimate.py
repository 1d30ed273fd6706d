"""A finished fit in numbers: coefficients, covariance, degrees of freedom and what went wrong."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.estimation.smoothing import WorkingModel
from bayesjoint.estimation.trust_region import DRIFT, TOLERANCE, Maximum
from bayesjoint.numerics.linear_algebra import forced_inverse, square_root, symmetric_root, unit_diagonal_eigh, whitened

#: An unbounded coefficient grows by a percent or so a step. A far smaller share of a huge one is rounding error.
_LEAST_GROWTH = 1e-5


class Fault(IntEnum):
    """Why a coefficient is not at an ordinary maximum. Saved results hold these numbers."""

    NONE = 0
    #: The likelihood keeps rising as it grows.
    UNBOUNDED = 1
    #: It is held at one of its limits.
    AT_LIMIT = 2
    #: The likelihood does not curve down along it.
    FLAT = 3
    #: The gradient had not vanished when the search stopped.
    UNFINISHED = 4
    #: Its smoothing parameter had not settled.
    UNSETTLED = 5


@dataclass(frozen=True, eq=False)
class Peak:
    """A local maximum of the penalized log-likelihood."""

    coefficients: Floats
    height: float


@dataclass(frozen=True, eq=False)
class Sandwich:
    """An estimate's uncertainty under a sampling design."""

    #: For intervals; and the part of it that comes from sampling, without the penalties' bias.
    covariance: Floats
    sampling: Floats
    #: Turns the total score into the estimate's error.
    bread: Floats
    degrees_of_freedom: float
    #: Whether two-way clustering gave negative variances, which were set to zero.
    indefinite: bool


@dataclass(frozen=True, eq=False)
class Estimate:
    """The penalized maximum and the Gaussian approximation there."""

    coefficients: Floats
    #: The model's own, which is the inverse of the penalized information.
    covariance: Floats
    #: The unpenalized observed information, with any negative curvature reflected.
    information: Floats
    #: Each coefficient's effective degrees of freedom.
    edf: Floats
    smoothing_parameters: Floats
    loglik: float
    penalized_loglik: float
    #: Each coefficient's `Fault`.
    faults: Integers
    #: The lesser maxima that a search found at these smoothing parameters, the highest first.
    other_maxima: Sequence[Peak] = ()
    #: How it was found, in words; the quadrature nodes along each group effect; the iterations of a random search.
    method: str = ""
    nodes: int = 1
    trace: pd.DataFrame | None = None
    #: What each degree of freedom counts for in a criterion (Lumley and Scott 2015).
    design_effect: float = 1.0
    sandwich: Sandwich | None = None

    @property
    def aic(self) -> float:
        """Akaike's criterion, with effective degrees of freedom."""
        return 2 * (self.design_effect * float(self.edf.sum()) - self.loglik)

    @property
    def interval_covariance(self) -> Floats:
        """The covariance from which intervals come."""
        return self.sandwich.covariance if self.sandwich else self.covariance

    @property
    def interval_root(self) -> Floats:
        """A square root of that."""
        root = square_root(self.covariance)
        return root @ symmetric_root(whitened(self.sandwich.covariance, root)) if self.sandwich else root

    @property
    def degrees_of_freedom(self) -> float:
        """Those of the t distribution for intervals."""
        return self.sandwich.degrees_of_freedom if self.sandwich else np.inf

    def design_effect_of(self, variance: Floats) -> float:
        """Give tr(A M) / tr(A I), for this variance M of the total score."""
        expected = np.vdot(self.covariance, self.information)
        return max(float(np.vdot(self.covariance, variance) / expected), 0.0) if expected > 0 else 1.0


def conclude(
    found: Maximum, model: WorkingModel, loglik: float, smoothing: Floats, settled: bool, constant: Mask | None = None
) -> Estimate:
    """Describe a maximum. Only free coefficients have a variance.

    One held at a limit counts a degree of freedom and is a fault. A ``constant`` one is no parameter, so is neither.
    """
    size = len(found.point)
    free = found.free
    covariance = np.zeros((size, size))
    information = np.zeros((size, size))
    edf = np.ones(size)
    block = np.ix_(free, free)
    covariance[block] = forced_inverse(-found.derivatives.hessian[block])
    information[block] = model.information
    inverse = forced_inverse(model.precision + np.diag(smoothing @ model.penalties))
    edf[free] = 1 - ((model.precision - model.information) * inverse).sum(axis=1)
    edf[free] -= smoothing @ model.penalties * np.diag(inverse)
    faults = _find_faults(found)
    if constant is not None:
        edf[constant] = 0
        faults[constant] = Fault.NONE
    if not settled and not faults.any():
        faults[np.flatnonzero(free)[model.penalties.any(axis=0)]] = Fault.UNSETTLED
    return Estimate(found.point, covariance, information, edf, smoothing, loglik, found.derivatives.value, faults)


def _find_faults(found: Maximum) -> Integers:
    faults = np.where(found.free, Fault.NONE, Fault.AT_LIMIT).astype(np.intp)
    free = np.flatnonzero(found.free)
    if not len(free):
        return faults
    curvature = -found.derivatives.hessian[np.ix_(free, free)]
    if found.step is None:
        _, values, vectors = unit_diagonal_eigh(curvature)
        loadings = np.abs(vectors[:, values <= max(values[0], 1e-12)]).max(axis=1)
        faults[free[loadings > 0.3 * loadings.max()]] = Fault.FLAT
    elif found.decrement < 1e-4 and (np.abs(found.step) > np.maximum(DRIFT, _LEAST_GROWTH * np.abs(found.point))).any():
        faults[np.abs(found.step) > 0.02 * np.abs(found.step).max()] = Fault.UNBOUNDED
    elif found.decrement > 100 * TOLERANCE:
        distance = np.abs(found.step[free]) * np.sqrt(np.diag(curvature))
        faults[free[distance > 0.3 * distance.max()]] = Fault.UNFINISHED
    return faults
