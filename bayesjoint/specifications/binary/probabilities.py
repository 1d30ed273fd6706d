"""The probabilities of events about the responses, on given rows, as functions of the coefficients."""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.copulas.base import Copula, Independence
from bayesjoint.likelihoods.base import Likelihood
from bayesjoint.numerics import links
from bayesjoint.numerics.orthants import EXACT
from bayesjoint.numerics.row_functions import RowFunction
from bayesjoint.specifications.binary.structure import Structure
from bayesjoint.terms.design import Columns, Design
from bayesjoint.terms.layout import Layout

#: The relative error allowed in a tiny probability under one of many draws, far below their own scatter.
_AMONG_DRAWS = 1e-4

#: Values at which some columns are held.
type Setting = Mapping[str, Any]
AS_OBSERVED: Setting = {}


def difference(high: RowFunction, low: RowFunction) -> RowFunction:
    """Subtract one function from another."""
    return lambda coefficients, rows: high(coefficients, rows) - low(coefficients, rows)


class Probabilities:
    """Evaluates a system on one table. A value is NaN in rows that lack a covariate that it needs."""

    def __init__(
        self,
        layout: Layout,
        structure: Structure,
        copula: Copula,
        link_names: Sequence[str],
        frame: pd.DataFrame,
    ) -> None:
        self.layout = layout
        self.structure = structure
        self.frame = frame
        self.links = dict(zip(structure.responses, link_names, strict=True))
        self.dependence_equations = list(layout.predictors)[len(structure.responses) :]
        self._copula = copula
        self._exact, self._rough = (copula.likelihood(link_names, error) for error in (EXACT, _AMONG_DRAWS))
        self._columns: dict[Any, Columns] = {}

    def columns(self, equation: str, setting: Setting = AS_OBSERVED) -> Columns:
        """Give one predictor, with some columns held at set values."""
        needed = self.layout.predictors[equation].formula.columns
        held = {name: setting[name] for name in needed if name in setting}
        key = equation, *held.items()
        if key not in self._columns:
            self._columns[key] = self.layout.columns_where_known(equation, self.frame.assign(**held)[needed])
        return self._columns[key]

    def margin(self, response: str, setting: Setting = AS_OBSERVED) -> RowFunction:
        """Give F(η): the chance of a 1 if the equation's covariates, responses among them, were set."""
        return self.chance_at(response, self.columns(response, setting))

    def chance_at(self, outcome: str, predictor: Columns, known: Sequence[str] = ()) -> RowFunction:
        """Give the chance of a 1 if the outcome had this predictor, given the ``known`` responses as observed."""
        if not known:
            return lambda coefficients, rows: links.probability(self.links[outcome], predictor.take(rows)(coefficients))
        facts = self._facts(known)
        design, signs = self._event(facts | {outcome: 1}, {}, AS_OBSERVED)
        predictors = list(design.predictors)
        predictors[self.structure.responses.index(outcome)] = predictor
        return _ratio([self._log_chance(Design(predictors), signs)], [self.log_event(facts, {})])

    def density(self, outcome: str, known: Sequence[str] = ()) -> RowFunction:
        """Give the derivative of `chance_at` with respect to the predictor, at its value in the table."""
        if not known:
            alone = Independence(1).likelihood([self.links[outcome]], EXACT)
            return _derivative(alone, Design([self.columns(outcome)]), np.ones((1, len(self.frame))), 0, _certain)
        facts = self._facts(known)
        place = self.structure.responses.index(outcome)
        design, signs = self._event(facts | {outcome: 1}, {}, AS_OBSERVED)
        return _derivative(self._rough, design, signs, place, self.log_event(facts, {}))

    def log_event(
        self, values: Mapping[str, Any], settings: Mapping[str, Setting], common: Setting = AS_OBSERVED
    ) -> RowFunction:
        """Give the log chance that some responses take these values, each under its own setting.

        A value is 0 or 1, or an array of those with NaN in rows where the response is left free.
        """
        return self._log_chance(*self._event(values, settings, common))

    def _facts(self, known: Sequence[str]) -> dict[str, Any]:
        return {name: self.frame[name].to_numpy() for name in known}

    def _event(
        self, values: Mapping[str, Any], settings: Mapping[str, Setting], common: Setting
    ) -> tuple[Design, Floats]:
        """Give the predictors and the signs of an event."""
        count = len(self.frame)
        responses = self.structure.responses
        signs = np.nan_to_num([2 * np.broadcast_to(values.get(name, np.nan), count) - 1.0 for name in responses])
        nothing = Columns((), np.zeros(count))
        used = [y in values or (j == self._copula.hub and len(values) > 1) for j, y in enumerate(responses)]
        margins = [
            self.columns(y, {**common, **settings.get(y, {})}) if wanted else nothing
            for y, wanted in zip(responses, used, strict=True)
        ]
        dependence = [self.columns(name, common) if len(values) > 1 else nothing for name in self.dependence_equations]
        return Design(margins + dependence), signs

    def _log_chance(self, design: Design, signs: Floats) -> RowFunction:
        def evaluate(coefficients: Floats, rows: slice) -> Floats:
            likelihood = self._exact if len(coefficients) == 1 else self._rough
            return likelihood.under(design.take(rows)(coefficients), signs[:, rows])

        return evaluate

    def log_pattern(self, pattern: Mapping[str, int]) -> RowFunction:
        """Give the log chance of a pattern, in which each response is a covariate at its value there."""
        return self.log_event(pattern, {}, pattern)

    def chance(
        self, outcome: str, setting: Setting, summed: Sequence[str] = (), known: Sequence[str] = ()
    ) -> RowFunction:
        """Give the chance that ``outcome`` is 1 under a setting.

        The ``summed`` responses follow their own equations under that setting. The ``known`` ones are
        conditioned on, as they were observed, which tells us something about the outcome's error.
        """
        if not summed and not known:
            return self.margin(outcome, setting)
        facts = self._facts(known)
        # A response is set only in the equations that follow the setting. A covariate is set in all, unless that
        # would change how the known responses came about.
        common = {name: value for name, value in setting.items() if name not in self.links and not known}
        terms = []
        for pattern in _patterns(summed):
            settings = {name: {**setting, **pattern} for name in [outcome, *summed]}
            terms.append(self.log_event(facts | pattern | {outcome: 1}, settings, common))
        return _ratio(terms, [self.log_event(facts, {}, common) if known else _certain])

    def conditional(self, outcome: str, summed: Sequence[str], known: Sequence[str]) -> RowFunction:
        """Give the chance that ``outcome`` is 1 given the ``known`` responses, which may depend on it.

        Nothing is set. The ``summed`` responses are all others that those equations use.
        """
        facts = self._facts(known)
        ones, zeros = (
            [
                self.log_event(facts | pattern, {}, pattern)
                for pattern in _patterns([outcome, *summed])
                if pattern[outcome] == value
            ]
            for value in (1, 0)
        )
        return _ratio(ones, ones + zeros)

    def pairwise(self) -> RowFunction:
        """Give each pair's copula parameter, and then each pair's Kendall's tau, on the last axis."""
        predictors = [self.columns(name) for name in self.dependence_equations]

        def evaluate(coefficients: Floats, rows: slice) -> Floats:
            shape = (len(predictors), len(coefficients), len(self.frame.index[rows]))
            values = np.reshape([columns.take(rows)(coefficients) for columns in predictors], shape)
            return np.moveaxis(np.concatenate(self._copula.pairwise(values)), 0, -1)

        return evaluate

    def simulate(self, coefficients: Floats, rng: np.random.Generator) -> Floats:
        """Draw each response given those before it. The result (responses, rows) is NaN where one is not seen."""
        structure = self.structure
        count = len(self.frame)
        predictors = np.zeros((len(self.layout.predictors), count))
        for place, name in enumerate(self.dependence_equations, len(structure.responses)):
            predictors[place] = self.columns(name)(coefficients)
        if (hub := self._copula.hub) is not None:
            predictors[hub] = self.columns(structure.responses[hub])(coefficients)
        signs = np.zeros((len(structure.responses), count))
        so_far = np.zeros(count)
        sign_of = dict(zip(structure.responses, signs, strict=True))
        for name in structure.order:
            place = structure.responses.index(name)
            parents = structure.parents[name]
            for values in product((0, 1), repeat=len(parents)):
                setting = dict(zip(parents, values, strict=True))
                rows = np.all([np.ones(count), *((sign_of[y] > 0) == value for y, value in setting.items())], axis=0)
                predictors[place, rows] = self.columns(name, setting)(coefficients)[rows]
            signs[place] = np.all([np.ones(count), *(sign_of[y] > 0 for y in structure.selectors[name])], axis=0)
            chance = np.minimum(np.exp(self._rough(predictors, signs).value - so_far), 1)
            signs[place] *= np.where(np.isnan(chance), 0, np.where(rng.random(count) < chance, 1, -1))
            with np.errstate(divide="ignore"):
                so_far += np.log(np.select([signs[place] > 0, signs[place] < 0], [chance, 1 - chance], 1))
        return np.where(signs == 0, np.nan, signs > 0)


def _patterns(responses: Sequence[str]) -> list[dict[str, Any]]:
    return [dict(zip(responses, values, strict=True)) for values in product((0, 1), repeat=len(responses))]


def _certain(coefficients: Floats, rows: slice) -> Floats:
    """Give the log chance of no condition."""
    return np.zeros(1)


def _ratio(events: Sequence[RowFunction], conditions: Sequence[RowFunction]) -> RowFunction:
    """Divide the total chance of some events by that of some conditions, all given as logs."""

    def evaluate(coefficients: Floats, rows: slice) -> Floats:
        values = {term: term(coefficients, rows) for term in dict.fromkeys([*events, *conditions])}
        given = reduce(np.logaddexp, (values[term] for term in conditions))
        return np.asarray(sum(np.exp(values[term] - given) for term in events))

    return evaluate


def _derivative(likelihood: Likelihood, design: Design, signs: Floats, place: int, given: RowFunction) -> RowFunction:
    """Differentiate an event's chance, over that of a condition, with respect to one predictor."""

    def evaluate(coefficients: Floats, rows: slice) -> Floats:
        predictors = design.take(rows)(coefficients)
        found = likelihood(predictors.reshape(len(predictors), -1), np.tile(signs[:, rows], len(coefficients)), 1)
        log_chance, slope = (values.reshape(predictors.shape[1:]) for values in (found.value, found.gradient[place]))
        return np.asarray(np.exp(log_chance - given(coefficients, rows)) * slope)

    return evaluate
