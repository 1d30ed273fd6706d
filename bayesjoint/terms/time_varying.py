"""A term whose effect changes with time, as weights on the extremes of its values."""

from dataclasses import dataclass
from typing import Self

import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError
from bayesjoint.terms.coding import Coding
from bayesjoint.terms.formula import Term


@dataclass(frozen=True, eq=False)
class VaryingTerm:
    """The extremes are a factor's levels, or the least and the greatest fitted value of a number."""

    label: str
    coding: Coding
    #: Those two values, or for a factor None.
    ends: tuple[float, float] | None

    @classmethod
    def learn(cls, term: Term, frame: pd.DataFrame) -> Self:
        """Freeze a term on the fitted rows."""
        coding = Coding.learn([term], frame)
        if len(coding.columns) == 1:
            values = coding(frame)
            return cls(term.label, coding, (float(values.min()), float(values.max())))
        if len(coding.factors) > 1 or coding.factors[0].levels is None:
            raise InputError("only a number or a factor can vary with time. Give each of this term's columns its own.")
        return cls(term.label, coding, None)

    def __len__(self) -> int:
        return 2 if self.ends else len(self.coding.columns)

    def weights(self, frame: pd.DataFrame) -> Floats:
        """Give each row's weight on each extreme but the first, which has the rest."""
        values = self.coding(frame)
        return (values - self.ends[0]) / (self.ends[1] - self.ends[0]) if self.ends else values[:, 1:]
