"""The unconstrained coordinates in which samplers and optimizers move."""

from dataclasses import dataclass

import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from bayesjoint.arrays import Floats
from bayesjoint.bayes.ops import Tensor
from bayesjoint.bayes.stages import Evidence


@dataclass(eq=False)
class Standardize(Transform):  # type: ignore[misc]
    """Move in coefficients of standardized columns, whatever the covariates' units."""

    scale: Floats
    name = "standardized"
    ndim_supp = 0

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value * self.scale

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value / self.scale

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value) - pt.log(self.scale)


@dataclass(eq=False)
class Recentre(Transform):  # type: ignore[misc]
    """Standardize N(0, sd²) coefficients by their approximate posterior given ``sd``."""

    evidence: Evidence
    name = "recentred"
    ndim_supp = 0

    def _moments(self, sd: Tensor) -> tuple[Tensor, Tensor]:
        variance = sd**2 / (1 + self.evidence.information * sd**2)
        return self.evidence.target * variance, pt.sqrt(variance)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, spread = self._moments(inputs[-1])
        return (value - mean) / spread

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, spread = self._moments(inputs[-1])
        return mean + spread * value

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value) + pt.log(self._moments(inputs[-1])[1])


def cholesky_entries(correlation: Tensor, pairs: int) -> Tensor:
    """Mirror `numerics.cholesky.entries`."""
    spread = pt.sqrt(1 - correlation[0] ** 2)
    if pairs == 1:
        return correlation / spread
    middle = (correlation[2] - correlation[0] * correlation[1]) / spread
    last = pt.sqrt(1 - correlation[1] ** 2 - middle**2)
    return pt.stack([correlation[0] / spread, correlation[1] / last, middle / last])


@dataclass(eq=False)
class PartialCorrelations(Transform):  # type: ignore[misc]
    """Move in atanh of ρ12, ρ13 and the partial correlation of 2 and 3. Any values give a valid matrix.

    With ``atanh`` the variable holds the atanh of the correlations.
    """

    pairs: int
    atanh: bool
    name = "partial"
    ndim_supp = 1

    def _correlations(self, value: Tensor) -> Tensor:
        partial = pt.tanh(value)
        if self.pairs == 1:
            return partial
        spread = 1 / (pt.cosh(value[..., 0]) * pt.cosh(value[..., 1]))
        last = partial[..., 0] * partial[..., 1] + partial[..., 2] * spread
        return pt.stack([partial[..., 0], partial[..., 1], last], axis=-1)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        r = pt.tanh(value) if self.atanh else value
        if self.pairs == 3:
            last = (r[..., 2] - r[..., 0] * r[..., 1]) / pt.sqrt((1 - r[..., 0] ** 2) * (1 - r[..., 1] ** 2))
            r = pt.stack([r[..., 0], r[..., 1], last], axis=-1)
        return pt.arctanh(r)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.arctanh(self._correlations(value)) if self.atanh else self._correlations(value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        terms = -pt.log(pt.cosh(value)) * ([2.0] if self.pairs == 1 else [3.0, 3.0, 2.0])
        return (terms - pt.log1p(-(self._correlations(value) ** 2)) if self.atanh else terms).sum(axis=-1)
