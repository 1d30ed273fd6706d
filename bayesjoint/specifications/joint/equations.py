"""A joint model's equations, and the rows and the likelihood that they make of a table."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Mask
from bayesjoint.copulas.base import Copula, Independence
from bayesjoint.copulas.gaussian_mixed import EXACT_SIDES
from bayesjoint.data.columns import select
from bayesjoint.data.rows import FittedRows, RowRule, usable_rows
from bayesjoint.errors import InputError, located
from bayesjoint.estimation.objective import LogLikelihood
from bayesjoint.families.base import Family
from bayesjoint.likelihoods.base import Likelihood
from bayesjoint.likelihoods.binary import binary_likelihood
from bayesjoint.likelihoods.mixed import mixed_likelihood
from bayesjoint.numerics.cubature import Fineness
from bayesjoint.numerics.orthants import EXACT
from bayesjoint.specifications.joint import composite
from bayesjoint.specifications.joint.structure import Structure
from bayesjoint.specifications.responses import Response
from bayesjoint.terms.design import Design
from bayesjoint.terms.formula import RightSide
from bayesjoint.terms.layout import Layout, design_on


@dataclass(frozen=True, eq=False)
class Equations:
    """The right-hand sides by name: those of the responses, of the dependence, and then of the dispersions."""

    formulas: dict[str, RightSide]
    margins: dict[str, Response]
    structure: Structure
    copula: Copula
    #: Whether the copula is fitted pair by pair. Each pair then has the predictor of its own bivariate model.
    composite: bool

    @property
    def families(self) -> list[Family]:
        """Those of the responses."""
        return [margin.family for margin in self.margins.values()]

    @property
    def binary(self) -> bool:
        """Whether every response is."""
        return all(family.binary for family in self.families)

    @property
    def integrated(self) -> bool:
        """Whether some rows may have more intervals than the copula takes exactly."""
        intervals = sum(margin.family.discrete or margin.is_censored for margin in self.margins.values())
        return intervals > EXACT_SIDES and not (self.composite or isinstance(self.copula, Independence))

    @property
    def dependence_places(self) -> slice:
        """Where the copula's predictors stand among all."""
        return slice(len(self.margins), len(self.margins) + len(self.copula.slots))

    @property
    def dependence(self) -> list[str]:
        """The names of the copula's predictors."""
        return list(self.formulas)[self.dependence_places]

    @property
    def together(self) -> dict[str, bool]:
        """Whether each pair of responses, by name, is ever seen together."""
        structure = self.structure
        return {f"{a}~{b}": b not in structure.rivals(a) for a, b in combinations(structure.responses, 2)}

    @property
    def pairs(self) -> list[str]:
        """The names of those that are."""
        return [name for name, seen in self.together.items() if seen]

    @property
    def unidentified(self) -> list[str]:
        """The copula's predictors that no row informs."""
        return [name for name in self.dependence if not self.together.get(name, True)]

    @property
    def dependence_columns(self) -> list[str]:
        """The columns with which the dependence varies."""
        return self.columns_of(self.dependence)

    @property
    def varying_dispersions(self) -> list[str]:
        """The names of the dispersions' predictors that have covariates."""
        return [y for margin in self.margins.values() if (y := margin.dispersion) and self.formulas[y].columns]

    def columns_of(self, equations: Collection[str]) -> list[str]:
        """List the columns that some equations read. A response stands for its dispersion too."""
        names = (y for name in equations for y in (self.margins[name].equations if name in self.margins else [name]))
        return list(dict.fromkeys(column for name in names for column in self.formulas[name].columns))

    def involved(self, responses: Sequence[str]) -> list[str]:
        """List the equations on which the probability of an event about these responses depends."""
        root = [] if self.copula.root is None else [self.structure.responses[self.copula.root]]
        return [*responses, *self.dependence, *root] if len(responses) > 1 else list(responses)

    @property
    def columns(self) -> list[str]:
        """All the columns in use."""
        return self.structure.responses + self.columns_of(self.formulas)

    @property
    def exogenous(self) -> list[str]:
        """The columns in use other than the responses."""
        return [name for name in self.columns if name not in self.structure.responses]

    def encode(self, frame: pd.DataFrame, *, strict: bool = True) -> pd.DataFrame:
        """Check the responses that are present, with binary ones as 0 and 1, and blank them where they are not seen.

        Unless ``strict``, the selection rules and the supports are ignored: the values are taken as set by the user.
        """
        frame = frame.copy(deep=False)
        for name in (name for name in self.structure.order if name in frame):
            margin = self.margins[name]
            with located(f"Equation {name!r}"):
                values = margin.coded(frame[name])
                for selector, value in self.structure.selectors[name].items():
                    if strict and selector in frame:
                        values = margin.blanked(values, frame[selector], value)
                if strict and not margin.family.binary:
                    margin.numbers(values)
            frame[name] = values.array if isinstance(values.dtype, pd.CategoricalDtype) else values.to_numpy()
        return frame

    def active(self, frame: pd.DataFrame) -> dict[str, Mask]:
        """Tell for each equation the rows in which it matters, in a frame from `encode`."""
        seen = {name: self.structure.seen(name, frame) for name in self.margins}
        needed = dict(zip(self.dependence, self.copula.needed(np.array(list(seen.values()))), strict=True))
        return needed | {name: seen[y] for y, margin in self.margins.items() for name in margin.equations}

    def _is_active(self, equation: str, frame: pd.DataFrame) -> Mask:
        return self.active(frame)[equation]

    @property
    def rules(self) -> dict[str, RowRule]:
        """The rows of each equation that selection restricts."""
        selection = any(self.structure.selectors.values())
        return {name: partial(self._is_active, name) for name in self.formulas if selection}

    def rows_of(self, weights: str | None, table: pd.DataFrame) -> FittedRows:
        """Read and check a table."""
        frame = self.encode(select(table, self.columns + ([] if weights is None else [weights])))
        # A column may be blank in the rows in which nothing needs it.
        excused = {name: np.ones(len(frame), dtype=bool) for name in self.columns if name != weights}
        for name, rows in self.active(frame).items():
            for column in {name, *self.formulas[name].columns} & set(excused):
                excused[column] &= ~rows
        return usable_rows(frame, weights, excused)

    def learned(self, frame: pd.DataFrame) -> Self:
        """Refuse a response that does not vary in the fitted rows, and take on the others' categories."""
        margins = {}
        for name, margin in self.margins.items():
            seen = frame[name].dropna()
            with located(f"Equation {name!r}"):
                if not len(seen):
                    raise InputError("the response is never seen. It needs both values; check its coding.")
                if (seen == seen.iloc[0]).all():
                    value = f"{seen.iloc[0]:g}" if seen.dtype.kind == "f" else seen.iloc[0]
                    needs = "both values" if margin.family.binary else "several values"
                    raise InputError(
                        f"the response is {value} in all {len(seen):,} rows where it is seen. It needs {needs}; check"
                        " its coding."
                    )
                margins[name] = replace(margin, family=margin.family.learned(seen))
        return replace(self, margins=margins)

    def likelihood(self, tolerance: float = EXACT, fineness: Fineness = "usual") -> Likelihood:
        """Give the full likelihood of a row. A model that is fitted by pairs refuses to evaluate it."""
        if self.composite:
            return Likelihood(composite.refuse, np.empty(0))
        if self.binary and not self.integrated:
            return binary_likelihood(self.families, self.copula, tolerance)
        return mixed_likelihood(self.families, self.copula, tolerance, fineness)

    def pairwise(self, predictors: Floats) -> tuple[Floats, Floats]:
        """Give the copula parameter and Kendall's tau of each of the `pairs`."""
        parameters, taus = composite.pairwise(predictors) if self.composite else self.copula.pairwise(predictors)
        together = np.array(list(self.together.values()), dtype=bool)
        return parameters[together], taus[together]

    def loglik_of(self, layout: Layout, rows: FittedRows, design: Design | None = None) -> LogLikelihood:
        """Give the likelihood of some rows."""
        predictors = list((design or design_on(layout, rows.frame, self.rules)).predictors)
        numbers = {name: margin.numbers(rows.frame[name]) for name, margin in self.margins.items()}
        for place, (name, margin) in enumerate(self.margins.items()):
            if columns := margin.cut_columns(layout, numbers[name]):
                shift, width = columns
                predictors[place] += shift
                predictors.append(width)
        return LogLikelihood(self.likelihood(), Design(predictors), response_of(self.margins, numbers), rows.weights)


def response_of(margins: Mapping[str, Response], numbers: Mapping[str, Floats]) -> Floats:
    """Stack the responses as a kernel takes them."""
    sides = [margin.sides(numbers[name]) for name, margin in margins.items()]
    return np.array(sides + [np.nan_to_num(numbers[y]) for y, margin in margins.items() if not margin.family.binary])
