"""Cyclic cubic regression splines, parametrized by their values at the knots (Wood 2017, section 5.3.2)."""

import numpy as np

from bayesjoint.arrays import Floats
from bayesjoint.terms.bases.base import choose_size
from bayesjoint.terms.bases.cubic import Cardinal

#: Phases that agree to this many decimals differ only by rounding.
_DECIMALS = 9


class Cyclic(Cardinal):
    """Cubic splines that repeat. The first and the last knot are the same place in the cycle."""

    periodic = True

    @classmethod
    def learn(cls, points: Floats, size: int | None, default: int, period: float | None) -> "Cyclic":
        """Place the knots among sorted, distinct points. Without a period, these span exactly one cycle."""
        x = points[:, 0]
        if period is not None:
            phases = np.round((x - x[0]) / period, _DECIMALS) % 1
            x = x[0] + period * np.r_[np.unique(phases.round(_DECIMALS)), 1]
        return cls(np.quantile(x, np.linspace(0, 1, choose_size(size, default, 4, len(x)))))
