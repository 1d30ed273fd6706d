"""A finished fit in numbers: coefficients, covariance, degrees of freedom and what went wrong."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers, Mask
from bayesjoint.estimation.eliminated import EliminatedModel
from bayesjoint.estimation.smoothing import WorkingModel
from bayesjoint.estimation.trust_region import DRIFT, TOLERANCE, Maximum
from bayesjoint.numerics.linear_algebra import square_root, symmetric_root, unit_diagonal_eigh, whitened
from bayesjoint.numerics.sparse.bordered import Bordered, Matrix, embedded, restricted
from bayesjoint.numerics.sparse.elimination import Elimination
from bayesjoint.numerics.sparse.inverse import CovarianceMatrix, Inverse, inverse_among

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
    covariance: CovarianceMatrix
    #: The unpenalized observed information, with any negative curvature reflected.
    information: Matrix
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
    def interval_covariance(self) -> CovarianceMatrix:
        """The covariance from which intervals come."""
        return self.sandwich.covariance if self.sandwich else self.covariance

    @property
    def varies(self) -> Mask:
        """Marks the coefficients that have a variance."""
        return self.covariance.free if isinstance(self.covariance, Inverse) else self.covariance.diagonal() > 0

    @property
    def interval_root(self) -> Floats:
        """A square root of that."""
        root = square_root(self.full_covariance)
        return root @ symmetric_root(whitened(self.sandwich.covariance, root)) if self.sandwich else root

    @property
    def degrees_of_freedom(self) -> float:
        """Those of the t distribution for intervals."""
        return self.sandwich.degrees_of_freedom if self.sandwich else np.inf

    @cached_property
    def full_covariance(self) -> Floats:
        """The covariance as an array, for work that reads all of it."""
        return np.asarray(self.covariance)

    @cached_property
    def full_information(self) -> Floats:
        """The same for the information."""
        return np.asarray(self.information)

    def design_effect_of(self, variance: Floats) -> float:
        """Give tr(A M) / tr(A I), for this variance M of the total score."""
        expected = np.vdot(self.full_covariance, self.full_information)
        return max(float(np.vdot(self.full_covariance, variance) / expected), 0.0) if expected > 0 else 1.0


def conclude(
    found: Maximum,
    model: WorkingModel | EliminatedModel,
    loglik: float,
    smoothing: Floats,
    settled: bool,
    constant: Mask | None = None,
) -> Estimate:
    """Describe a maximum. Only free coefficients have a variance.

    One held at a limit counts a degree of freedom and is a fault. A ``constant`` one is no parameter, so is neither.
    """
    free = found.free
    covariance = inverse_among(-found.derivatives.hessian, free)
    information = embedded(model.information, free)
    edf = np.ones(len(free))
    edf[free] = model.degrees_of_freedom(smoothing)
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
    curvature = -restricted(found.derivatives.hessian, found.free)
    if found.step is None:
        loadings = _flatness(curvature)
        faults[free[loadings > 0.3 * loadings.max()]] = Fault.FLAT
    elif found.decrement < 1e-4 and (np.abs(found.step) > np.maximum(DRIFT, _LEAST_GROWTH * np.abs(found.point))).any():
        faults[np.abs(found.step) > 0.02 * np.abs(found.step).max()] = Fault.UNBOUNDED
    elif found.decrement > 100 * TOLERANCE:
        distance = np.abs(found.step[free]) * np.sqrt(curvature.diagonal())
        faults[free[distance > 0.3 * distance.max()]] = Fault.UNFINISHED
    return faults


def _flatness(curvature: Matrix) -> Floats:
    """Give each coefficient's greatest loading on the directions that curve least."""
    if not isinstance(curvature, Bordered):
        _, values, vectors = unit_diagonal_eigh(curvature)
        return np.asarray(np.abs(vectors[:, values <= max(values[0], 1e-12)]).max(axis=1))
    parts = Elimination.forced(curvature)
    if not parts.definite:
        return np.where(curvature.sparsity.is_dense, 0.0, 1.0)
    scale = np.sqrt(np.abs(curvature.diagonal()) + 1e-30)
    own = scale[curvature.sparsity.dense, None]
    values, vectors = np.linalg.eigh(parts.schur / own / own.T)
    flat = vectors[:, values <= max(values[0], 1e-12)] / own
    return np.asarray(np.abs(parts.joined(flat, np.zeros((1, 1)))).max(axis=1) * scale)
