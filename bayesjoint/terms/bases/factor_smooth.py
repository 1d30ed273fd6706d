"""Factor smooths: a random curve for each level, with shared smoothing parameters (Wood 2017, section 7.7.4)."""

from dataclasses import dataclass

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.terms.bases.base import Basis


@dataclass(frozen=True, eq=False)
class FactorSmooth:
    """A copy of ``curve(x) @ transform`` for each level. A point's last coordinate is its level's position."""

    curve: Basis
    transform: Floats
    levels: int

    def __call__(self, points: Floats) -> Floats:
        """Evaluate each function at each point, level by level."""
        values = np.zeros((len(points), self.levels, self.transform.shape[1]))
        values[np.arange(len(points)), points[:, -1].astype(np.intp)] = self.curve(points[:, :-1]) @ self.transform
        return values.reshape(len(points), self.levels * self.transform.shape[1])

    def penalties(self, roughness: Floats) -> Floats:
        """Give the diagonal of one curve's roughness penalty, then one for each function that it leaves free."""
        return np.tile(np.vstack([roughness, np.eye(len(roughness))[roughness == 0]]), self.levels)
