"""The probabilities of events about the responses, on given rows, as functions of the coefficients."""

from collections.abc import Hashable, Mapping, Sequence
from functools import reduce
from itertools import product

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.copulas.base import Independence
from bayesjoint.likelihoods.binary import binary_likelihood
from bayesjoint.numerics.differences import Stencil
from bayesjoint.numerics.row_functions import RowFunction, Selection
from bayesjoint.specifications.joint.equations import Equations
from bayesjoint.terms.design import Columns, Design
from bayesjoint.terms.layout import Layout

#: The relative error allowed in a tiny probability under one of many draws, far below their own scatter.
_AMONG_DRAWS = 1e-4

#: Values at which some columns are held.
type Setting = Mapping[str, object]
UNSET: Setting = {}
#: Some responses' values: 0 or 1, or an array of those with NaN in rows where the response is left free.
type Event = Mapping[str, int | Floats]


class Probabilities:
    """Evaluates a system on one table. A value is NaN in rows that lack a covariate that it needs."""

    def __init__(self, layout: Layout, equations: Equations, frame: pd.DataFrame) -> None:
        self.layout = layout
        self.equations = equations
        self.frame = frame
        self._responses = equations.structure.responses
        self._families = dict(zip(self._responses, equations.families, strict=True))
        self._exact = equations.likelihood()
        self._rough = equations.likelihood(_AMONG_DRAWS)
        self._columns: dict[Hashable, Columns] = {}

    def columns(self, equation: str, setting: Setting = UNSET) -> Columns:
        """Give one predictor, with some columns held at set values."""
        needed = self.layout.predictors[equation].formula.columns
        held = {name: setting[name] for name in needed if name in setting}
        key = equation, *held.items()
        if key not in self._columns:
            self._columns[key] = self.layout.columns_where_known(equation, self.frame.assign(**held)[needed])
        return self._columns[key]

    def _at_predictor(self, outcome: str, predictor: Columns, known: Sequence[str] = ()) -> RowFunction:
        """Give the probability of a 1 if the outcome had this predictor, given the ``known`` responses as observed."""
        if not known:
            return lambda coefficients, rows: self._families[outcome].link.inverse(predictor.take(rows)(coefficients))
        observed = self._observed(known)
        design, signs = self._event({**observed, outcome: 1})
        predictors = list(design.predictors)
        predictors[self._responses.index(outcome)] = predictor
        return _ratio([self._log_probability(Design(predictors), signs)], [self.log_event(observed)])

    def changed(self, outcome: str, name: str, values: object, known: Sequence[str]) -> RowFunction:
        """Give the probability of a 1 if a column of the outcome's equation had other values."""
        return self._at_predictor(outcome, self.layout.columns(outcome, self.frame.assign(**{name: values})), known)

    def slope(self, outcome: str, name: str, stencil: Stencil, known: Sequence[str]) -> RowFunction:
        """Differentiate `changed` at the table's values."""

        def predictor_at(values: Floats) -> RowFunction:
            columns = self.layout.columns(outcome, self.frame.assign(**{name: values}))
            return lambda coefficients, rows: columns.take(rows)(coefficients)

        slope = stencil.slope(predictor_at, self.frame[name].to_numpy())
        derivative = self._derivative(outcome, known)
        return lambda coefficients, rows: derivative(coefficients, rows) * slope(coefficients, rows)

    def _derivative(self, outcome: str, known: Sequence[str] = ()) -> RowFunction:
        """Differentiate `_at_predictor` with respect to the predictor, at its value in the table."""
        if known:
            likelihood = self._rough
            design, signs = self._event({**self._observed(known), outcome: 1})
        else:
            likelihood = binary_likelihood([self._families[outcome]], Independence(1))
            design = Design([self.columns(outcome)])
            signs = np.ones((1, len(self.frame)))
        place = self._responses.index(outcome) if known else 0
        condition = self.log_event(self._observed(known))

        def evaluate(coefficients: Floats, rows: Selection) -> Floats:
            predictors = design.take(rows)(coefficients)
            found = likelihood(predictors.reshape(len(predictors), -1), np.tile(signs[:, rows], len(coefficients)), 1)
            log_event, slope = np.reshape([found.value, found.gradient[place]], (2, *predictors.shape[1:]))
            return np.asarray(np.exp(log_event - condition(coefficients, rows)) * slope)

        return evaluate

    def log_event(self, event: Event, common: Setting = UNSET, own: Mapping[str, Setting] = {}) -> RowFunction:
        """Give the log probability of an event, under a ``common`` setting and each response's ``own``."""
        if not event:
            return lambda coefficients, rows: np.zeros(1)
        return self._log_probability(*self._event(event, common, own))

    def _observed(self, known: Sequence[str]) -> Event:
        return {name: self.frame[name].to_numpy() for name in known}

    def _event(self, event: Event, common: Setting = UNSET, own: Mapping[str, Setting] = {}) -> tuple[Design, Floats]:
        """Give the predictors and the signs of an event."""
        self.equations.structure.require_together(event)
        count = len(self.frame)
        signs = np.nan_to_num([2 * np.broadcast_to(event.get(y, np.nan), count) - 1.0 for y in self._responses])
        used = self.equations.involved(list(event))
        nothing = Columns((), np.zeros(count))
        columns = {name: self.columns(name, {**common, **own.get(name, {})}) for name in used}
        return Design([columns.get(name, nothing) for name in self.equations.formulas]), signs

    def _log_probability(self, design: Design, signs: Floats) -> RowFunction:
        def evaluate(coefficients: Floats, rows: Selection) -> Floats:
            likelihood = self._exact if len(coefficients) == 1 else self._rough
            return likelihood.under(design.take(rows)(coefficients), signs[:, rows])

        return evaluate

    def mean(
        self, outcome: str, setting: Setting = UNSET, summed: Sequence[str] = (), known: Sequence[str] = ()
    ) -> RowFunction:
        """Give the probability that ``outcome`` is 1 if some covariates, responses among them, were set.

        The ``summed`` responses follow their own equations under that setting. The ``known`` ones are
        conditioned on, as they were observed, which tells us something about the outcome's error.
        """
        if not summed and not known:
            return self._at_predictor(outcome, self.columns(outcome, setting))
        observed = self._observed(known)
        # A response is set only in the equations that follow the setting. A covariate is set in all, unless that
        # would change how the known responses came about.
        common = {name: value for name, value in setting.items() if name not in self._responses and not known}
        terms = []
        for pattern in patterns(summed):
            own = {name: {**setting, **pattern} for name in [outcome, *summed]}
            terms.append(self.log_event({**observed, **pattern, outcome: 1}, common, own))
        return _ratio(terms, [self.log_event(observed)])

    def conditional(self, outcome: str, summed: Sequence[str], known: Sequence[str]) -> RowFunction:
        """Give the probability that ``outcome`` is 1 given the ``known`` responses, which may depend on it.

        Nothing is set. The ``summed`` responses are all others that those equations use.
        """
        observed = self._observed(known)
        terms = [self.log_event({**observed, **pattern}, pattern) for pattern in patterns([outcome, *summed])]
        return _ratio(terms[len(terms) // 2 :], terms)

    def pairwise(self) -> RowFunction:
        """Give each pair's copula parameter, and then each pair's Kendall's tau, on the last axis."""
        predictors = [self.columns(name) for name in self.equations.dependence]

        def evaluate(coefficients: Floats, rows: Selection) -> Floats:
            shape = (len(predictors), len(coefficients), len(self.frame.index[rows]))
            values = np.reshape([columns.take(rows)(coefficients) for columns in predictors], shape)
            return np.moveaxis(np.concatenate(self.equations.pairwise(values)), 0, -1)

        return evaluate

    def simulate(self, coefficients: Floats, rng: np.random.Generator) -> Floats:
        """Draw each response given those before it. The result (responses, rows) is NaN where one is not seen."""
        structure = self.equations.structure
        count = len(self.frame)
        predictors = np.zeros((len(self.layout.predictors), count))
        for place, name in enumerate(self.equations.dependence, len(structure.responses)):
            predictors[place] = self.columns(name)(coefficients)
        if (root := self.equations.copula.root) is not None:
            predictors[root] = self.columns(structure.responses[root])(coefficients)
        signs = np.zeros((len(structure.responses), count))
        so_far = np.zeros(count)
        sign_of = dict(zip(structure.responses, signs, strict=True))
        for name in structure.order:
            place = structure.responses.index(name)
            for setting in patterns(structure.parents[name]):
                rows = np.all([np.ones(count), *((sign_of[y] > 0) == value for y, value in setting.items())], axis=0)
                predictors[place, rows] = self.columns(name, setting)(coefficients)[rows]
            signs[place] = np.all(
                [
                    np.ones(count),
                    *(sign_of[y] == (1 if value else -1) for y, value in structure.selectors[name].items()),
                ],
                axis=0,
            )
            one = np.minimum(np.exp(self._rough(predictors, signs).value - so_far), 1)
            signs[place] *= np.where(np.isnan(one), 0, np.where(rng.random(count) < one, 1, -1))
            with np.errstate(divide="ignore"):
                so_far += np.log(np.select([signs[place] > 0, signs[place] < 0], [one, 1 - one], 1))
        return np.where(signs == 0, np.nan, signs > 0)


def patterns(responses: Sequence[str]) -> list[dict[str, int]]:
    """List the values that some responses can take together. The first response changes slowest."""
    return [dict(zip(responses, values, strict=True)) for values in product((0, 1), repeat=len(responses))]


def _ratio(events: Sequence[RowFunction], conditions: Sequence[RowFunction]) -> RowFunction:
    """Divide the total probability of some events by that of some conditions, all given as logs."""

    def evaluate(coefficients: Floats, rows: Selection) -> Floats:
        values = {term: term(coefficients, rows) for term in dict.fromkeys([*events, *conditions])}
        given = reduce(np.logaddexp, (values[term] for term in conditions))
        return np.asarray(sum(np.exp(values[term] - given) for term in events))

    return evaluate
