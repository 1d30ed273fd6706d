"""The distributions of responses of any family, on given rows, as functions of the coefficients."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from bayesjoint.arrays import Floats
from bayesjoint.copulas.base import Independence
from bayesjoint.copulas.elliptical import Gaussian
from bayesjoint.errors import InputError, listing, located
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.differences import Stencil
from bayesjoint.numerics.row_functions import RowFunction, Selection
from bayesjoint.specifications.joint.conditional import SCORE, Conditional, Margin, Score
from bayesjoint.specifications.joint.equations import Equations
from bayesjoint.specifications.joint.probabilities import UNSET, Setting
from bayesjoint.terms.design import Columns
from bayesjoint.terms.layout import Layout

#: A continuous response is integrated out at these normal quantiles, and a count summed up to the last.
_NODES, _WEIGHTS = special.roots_hermitenorm(13)
_MOST_COUNTS = 500
_NEGLIGIBLE = 1e-11
_EVERY_ROW = slice(None)


@dataclass(frozen=True, eq=False)
class Scenario:
    """The equations on a table. Those that are ``following`` see its ``changed`` copy."""

    layout: Layout
    equations: Equations
    frame: pd.DataFrame
    changed: pd.DataFrame
    following: Collection[str]

    def setting(self, values: Setting) -> Self:
        """Change some more columns."""
        return replace(self, changed=self.changed.assign(**values))

    @cached_property
    def _built(self) -> dict[str, Columns]:
        return {}

    def _predictor(self, equation: str, frame: pd.DataFrame, coefficients: Floats, rows: Selection) -> Floats:
        if equation not in self._built:
            self._built[equation] = self.layout.columns_where_known(equation, frame)
        return self._built[equation].take(rows)(coefficients)

    def _table(self, name: str) -> pd.DataFrame:
        return self.changed if name in self.following else self.frame

    def margin(self, name: str, coefficients: Floats, rows: Selection) -> Margin:
        """Give a response's own distribution."""
        response = self.equations.margins[name]
        predictor, *second = (
            self._predictor(each, self._table(name), coefficients, rows) for each in response.equations
        )
        return Margin(response, predictor, response.second(self.layout, coefficients, second[0] if second else None))

    @cached_property
    def _numbers(self) -> dict[str, Floats]:
        return {}

    def numbers(self, name: str) -> Floats:
        """Give a response's values."""
        if name not in self._numbers:
            self._numbers[name] = self.equations.margins[name].numbers(self._table(name)[name])
        return self._numbers[name]

    def score(self, name: str, known: Sequence[str], coefficients: Floats, rows: Selection) -> Score:
        """Give the distribution of a response's score given others."""
        place = self.equations.structure.responses.index
        names = self.equations.dependence if known else []
        entries = [self._predictor(each, self._table(each), coefficients, rows) for each in names]
        given = {place(y): (self.margin(y, coefficients, rows), self.numbers(y)[rows]) for y in known}
        return Score(self.equations.copula, entries, given, place(name))

    def conditional(self, name: str, known: Sequence[str], coefficients: Floats, rows: Selection) -> Conditional:
        """Give a response's distribution given others."""
        return Conditional(self.margin(name, coefficients, rows), self.score(name, known, coefficients, rows))

    def log_likelihood(self, names: Sequence[str], coefficients: Floats, rows: Selection) -> Floats:
        """Give the log probability or density of some responses."""
        return self.score(names[0], names, coefficients, rows).log_condition


@dataclass(frozen=True, eq=False)
class Distributions:
    """Evaluates a system on one table, as `Probabilities` does a binary one.

    In place of a mean it gives the chance of being at most ``at``, or with ``exactly`` of being that.
    """

    layout: Layout
    equations: Equations
    frame: pd.DataFrame
    #: Coefficients that place the nodes at which a continuous response is integrated out.
    typical: Floats
    at: float | None = None
    exactly: bool = False

    def scenario(self, following: Collection[str] = (), setting: Setting = UNSET) -> Scenario:
        """Let some equations follow a setting."""
        return Scenario(self.layout, self.equations, self.frame, self.frame.assign(**setting), following)

    def _require_together(self, name: str, given: Sequence[str]) -> None:
        """Refuse a response with a rival that is given, and two rivals that are both given in one row."""
        structure = self.equations.structure
        for other in given:
            structure.require_together([name, other])
            for rival in set(structure.rivals(other)) & set(given) & set(self.frame):
                if other in self.frame and self.frame[[other, rival]].notna().all(axis=1).any():
                    structure.require_together([other, rival])

    def _quantity(self, conditional: Conditional) -> Floats:
        if self.at is None:
            return conditional.mean()
        at = np.full(1, self.at)
        return conditional.probability(at) - (conditional.probability(at - 1) if self.exactly else 0)

    def mean(
        self, outcome: str, setting: Setting = UNSET, summed: Sequence[str] = (), known: Sequence[str] = ()
    ) -> RowFunction:
        """Give the outcome's mean if some columns were set. See `Probabilities.mean`."""
        following = [outcome, *summed, *(() if known else self.equations.dependence)]
        return self._mixture(self.scenario(following, setting), outcome, summed, known)

    def conditional(self, outcome: str, summed: Sequence[str], known: Sequence[str]) -> RowFunction:
        """Give the outcome's mean given the ``known`` responses, which may depend on it. Nothing is set."""
        structure = self.equations.structure
        causes = {cause for name in known for cause in structure.ancestors(name)}
        for name in causes.intersection([outcome, *summed]):
            if not self.equations.margins[name].family.discrete:
                raise InputError(
                    f"{name!r} is continuous, and a covariate of a response that is given. Give {name!r} too, or only"
                    " responses that do not depend on it."
                )
        summed = [y for y in structure.order if y in summed or (y == outcome and y in causes)]
        return self._mixture(self.scenario(structure.responses), outcome, summed, known)

    def _mixture(self, scenario: Scenario, outcome: str, summed: Sequence[str], known: Sequence[str]) -> RowFunction:
        for name in (outcome, *summed):
            self._require_together(name, [*summed, *known])
        given = [*known, *summed]
        if not summed:
            return lambda coefficients, rows: self._quantity(scenario.conditional(outcome, known, coefficients, rows))
        cases = list(self._cases(scenario, summed, known))

        def value(case: Scenario, coefficients: Floats, rows: Selection) -> Floats:
            if outcome not in summed:
                return self._quantity(case.conditional(outcome, given, coefficients, rows))
            y = case.numbers(outcome)[rows]
            return y if self.at is None else np.asarray(y == self.at if self.exactly else y <= self.at, dtype=float)

        def evaluate(coefficients: Floats, rows: Selection) -> Floats:
            with located(f"Averaging over all values that the family of {listing(summed)} allows"):
                logs = [case.log_likelihood(given, coefficients, rows) + weights[rows] for case, weights in cases]
                shares = special.softmax(logs, axis=0)
                total = 0 * shares[0]
                for share, (case, _) in zip(shares, cases, strict=True):
                    if (matters := share > _NEGLIGIBLE).any():
                        total += np.where(matters, share * value(case, coefficients, rows), 0)
            return np.asarray(total)

        return evaluate

    def _cases(
        self, scenario: Scenario, summed: Sequence[str], known: Sequence[str]
    ) -> Iterator[tuple[Scenario, Floats]]:
        """Give the values that some responses can take together, with the log weights of their likelihoods."""
        if not summed:
            yield scenario, np.zeros(len(self.frame))
            return
        name, *later = summed
        structure = self.equations.structure
        earlier = [y for y in known if name not in structure.ancestors(y)]
        for case, weights in self._values(scenario, name, earlier):
            for whole, further in self._cases(case, later, [*known, name]):
                yield whole, weights + further

    def _values(self, scenario: Scenario, name: str, known: Sequence[str]) -> Iterator[tuple[Scenario, Floats | float]]:
        response = self.equations.margins[name]
        if (categories := response.family.categories) is not None:
            for number in range(len(categories)):
                yield scenario.setting({name: response.column(np.full(len(self.frame), float(number)))}), 0.0
            return
        typical = self.typical[None]
        conditional = scenario.conditional(name, known, typical, _EVERY_ROW)
        nodes = conditional.quantile(_NODES[:, None, None])[:, 0]
        counts = np.arange(np.nanmin(nodes), np.nanmax(nodes) + 1) if response.family.discrete else None
        if response.is_censored if counts is None else len(counts) > _MOST_COUNTS:
            obstacle = "censored" if counts is None else "a large count"
            raise InputError(
                f"this would average over the values of {name!r}, which is {obstacle} and cannot be integrated out."
                " Take a direct effect, or predict() at the observed values."
            )
        if counts is not None:
            yield from ((scenario.setting({name: count}), 0.0) for count in counts)
            return
        for values, weight in zip(nodes, _WEIGHTS, strict=True):
            case = scenario.setting({name: values})
            density = case.log_likelihood([*known, name], typical, _EVERY_ROW) - conditional.score.log_condition
            yield case, np.log(weight) - density[0]

    def by_row(
        self, outcome: str, known: Sequence[str], function: Callable[[Conditional, Selection], Floats]
    ) -> RowFunction:
        """Apply a function to the outcome's distribution given some responses, none of which depends on it."""
        self._require_together(outcome, known)
        scenario = self.scenario()
        return lambda coefficients, rows: function(scenario.conditional(outcome, known, coefficients, rows), rows)

    def changed(self, outcome: str, name: str, values: object, known: Sequence[str]) -> RowFunction:
        """Give the outcome's mean if a column of its own equations had other values."""
        return self._mixture(self.scenario([outcome], {name: values}), outcome, (), known)

    def slope(self, outcome: str, name: str, stencil: Stencil, known: Sequence[str]) -> RowFunction:
        """Differentiate `changed` at the table's values."""
        return stencil.slope(partial(self.changed, outcome, name, known=known), self.frame[name].to_numpy())

    def simulate(self, coefficients: Floats, rng: np.random.Generator) -> Floats:
        """Draw the scores, then each response in turn. The result (responses, rows) is NaN where one is not seen."""
        structure = self.equations.structure
        scores = dict(zip(structure.responses, self._draw_scores(coefficients, rng), strict=True))
        scenario = self._start
        drawn = {}
        for name in structure.order:
            own = scenario if structure.parents[name] else self._start
            found = own.margin(name, coefficients[None], _EVERY_ROW).quantile(scores[name])[0]
            drawn[name] = np.where(structure.seen(name, scenario.changed), found, np.nan)
            if any(name in structure.causes(other) for other in structure.responses):
                scenario = scenario.setting({name: self.equations.margins[name].column(drawn[name])})
        return np.array([drawn[name] for name in structure.responses])

    @cached_property
    def _start(self) -> Scenario:
        return self.scenario(self.equations.structure.responses)

    @cached_property
    def _dependence(self) -> list[Columns]:
        return [self.layout.columns_where_known(name, self.frame) for name in self.equations.dependence]

    def _draw_scores(self, coefficients: Floats, rng: np.random.Generator) -> Floats:
        copula = self.equations.copula
        noise = rng.normal(size=(copula.responses, len(self.frame)))
        if isinstance(copula, Independence):
            return noise
        # Where a row lacks a covariate of the dependence, it has no pair to which that would matter.
        entries = np.nan_to_num([columns(coefficients) for columns in self._dependence])
        if not isinstance(copula, Gaussian):
            first = Margin(SCORE, np.zeros(1), np.zeros(1)), noise[0]
            return np.array([noise[0], Score(copula, list(entries), {0: first}, 1).quantile(noise[1])])
        rows = [cholesky.row(k, len(entries)) for k in range(len(noise))]
        sums = [(entries[places] * noise[: len(places)]).sum(axis=0) + noise[len(places)] for places in rows]
        return np.array([total / cholesky.length(entries, places) for total, places in zip(sums, rows, strict=True)])
