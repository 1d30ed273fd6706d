"""Kendall's tau, exactly or nearly, as a bounded scale for a dependence predictor."""

from dataclasses import dataclass
from typing import Any

import numpy as np

#: The taus that stand for the ends of the range. The stronger is a correlation of 0.9995.
_WEAKEST = 0.002
STRONGEST = 0.98


@dataclass(frozen=True)
class TauScale:
    """A predictor as ``unit`` tan(π tau / 2), or as the log of that for a ``positive`` family.

    This is exact for the correlation of two responses. Both maps accept complex numbers.
    """

    unit: float = 1.0
    positive: bool = False

    @property
    def lowest(self) -> float:
        """The tau that stands for the lower end of the range."""
        return _WEAKEST if self.positive else -STRONGEST

    def predictor(self, tau: Any) -> Any:
        """Give the predictor at a tau."""
        parameter = self.unit * np.tan(np.pi / 2 * tau)
        return np.log(parameter) if self.positive else parameter

    def tau(self, predictor: Any) -> Any:
        """Invert `predictor`."""
        return 2 / np.pi * np.arctan((np.exp(predictor) if self.positive else predictor) / self.unit)
