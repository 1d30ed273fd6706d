"""Reading a joint binary model's equations, and how their responses cause and select one another."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from graphlib import CycleError, TopologicalSorter
from itertools import combinations

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Mask
from bayesjoint.copulas.base import Copula
from bayesjoint.copulas.elliptical import Gaussian
from bayesjoint.copulas.names import read_copula
from bayesjoint.data.columns import as_binary, name_rows, select
from bayesjoint.data.rows import FittedRows, RowRule, usable_rows
from bayesjoint.errors import DataWarning, InputError, check_choice, listing, located, warn
from bayesjoint.estimation.objective import LogLikelihood
from bayesjoint.families.binomial import Bernoulli
from bayesjoint.families.links import BINARY_LINKS
from bayesjoint.likelihoods.base import Likelihood
from bayesjoint.likelihoods.joint import joint_likelihood
from bayesjoint.numerics.orthants import EXACT
from bayesjoint.specifications.binary import composite
from bayesjoint.specifications.source import Arguments
from bayesjoint.terms.design import Design
from bayesjoint.terms.formula import RightSide, parse_right_side, split_formula
from bayesjoint.terms.layout import Layout, design_on


@dataclass(frozen=True, eq=False)
class Structure:
    """A recursive system."""

    responses: list[str]
    #: The responses that are covariates in each equation.
    parents: dict[str, list[str]]
    #: The responses that must be 1 for each to be seen, directly or through one another.
    selectors: dict[str, list[str]]
    #: The responses, each after its parents and selectors.
    order: list[str]

    @classmethod
    def of(cls, covariates: Mapping[str, Sequence[str]], observed_if: object) -> "Structure":
        """Read and check the system, given the columns that each response's equation uses."""
        responses = list(covariates)
        parents = {name: [other for other in responses if other in covariates[name]] for name in responses}
        selectors = _read_selection(observed_if, responses)
        try:
            order = list(TopologicalSorter({y: parents[y] + selectors[y] for y in responses}).static_order())
        except CycleError as error:
            raise InputError(
                f"the responses depend on each other in a cycle: {' -> '.join(error.args[1])}. Such a system has no"
                " coherent probabilities. Remove one of these covariates or observed_if rules."
            ) from None
        for name in order:
            selectors[name] = list(dict.fromkeys(y for first in selectors[name] for y in (*selectors[first], first)))
            for parent in parents[name]:
                if extra := [y for y in selectors[parent] if y not in selectors[name]]:
                    raise InputError(
                        f"Equation {name!r} uses {parent!r}, which is seen only where {listing(extra)} is 1."
                        f" Add that to observed_if[{name!r}]."
                    )
        return cls(responses, parents, selectors, order)

    def ancestors(self, name: str, cut: Collection[str] = ()) -> list[str]:
        """List the responses that affect one through the formulas, without passing through those in ``cut``."""
        parents = [parent for parent in self.parents[name] if parent not in cut]
        found = set(parents).union(*(self.ancestors(parent, cut) for parent in parents))
        return [response for response in self.order if response in found]

    def causes(self, name: str) -> list[str]:
        """List a response's parents and selectors."""
        return list(dict.fromkeys(self.parents[name] + self.selectors[name]))

    def history(self, name: str) -> list[str]:
        """List a response with all those that decide its value, or whether it is seen."""
        found = {name}.union(*(self.history(cause) for cause in self.causes(name)))
        return [response for response in self.order if response in found]

    def encode(self, frame: pd.DataFrame, *, strict: bool = True) -> pd.DataFrame:
        """Recode the responses that are present as 0 and 1, with NaN where they are missing or not seen.

        Unless ``strict``, the selection rules are ignored: the values are taken as set by the user.
        """
        frame = frame.copy(deep=False)
        for name in (name for name in self.order if name in frame):
            with located(f"Equation {name!r}"):
                values = as_binary(frame[name])
                for selector in (y for y in self.selectors[name] if strict and y in frame):
                    unseen = (frame[selector] == 0).to_numpy()
                    if (faulty := unseen & (values == 1)).any():
                        raise InputError(
                            f"{name!r} is 1 in {name_rows(frame, faulty)}, where {selector!r} is 0 and observed_if"
                            " says that it is not seen. Blank those values, or correct the rule."
                        )
                    values[unseen] = np.nan
            frame[name] = values
        return frame

    def warn_without_instruments(self, covariates: Mapping[str, Sequence[str]]) -> None:
        """Warn of each treatment or selection equation that has no covariate of its own."""
        for name in self.responses:
            for cause in self.causes(name):
                if not set(covariates[cause]) - set(covariates[name]) - set(self.selectors[name]):
                    warn(
                        f"Equation {cause!r} has no instrument: each of its covariates is also in equation {name!r}."
                        " Their correlation is then identified by the assumed distribution alone. Add a covariate"
                        f" that affects only {cause!r}, or see how much it matters with sensitivity().",
                        DataWarning,
                    )


def _read_selection(observed_if: object, responses: list[str]) -> dict[str, list[str]]:
    selectors: dict[str, list[str]] = {name: [] for name in responses}
    with located("observed_if"):
        if not isinstance(observed_if, Mapping | None):
            raise InputError("give a dict such as {'y2': ['y1']}.")
        for name, rule in (observed_if or {}).items():
            check_choice("response", name, responses)
            selectors[name] = list(rule) if isinstance(rule, list | tuple) else [rule]
            for selector in selectors[name]:
                check_choice("response", selector, responses)
    return selectors


@dataclass(frozen=True, eq=False)
class Equations:
    """The right-hand sides by name, those of the responses first and then those of the dependence."""

    formulas: dict[str, RightSide]
    families: list[Bernoulli]
    structure: Structure
    copula: Copula
    #: Whether the copula is fitted pair by pair. Each pair then has the predictor of its own bivariate model.
    composite: bool

    @property
    def dependence(self) -> list[str]:
        """The names of the copula's predictors."""
        return list(self.formulas)[len(self.families) :]

    @property
    def pairs(self) -> list[str]:
        """The names of the pairs of responses."""
        return ["~".join(pair) for pair in combinations(self.structure.responses, 2)]

    @property
    def dependence_columns(self) -> list[str]:
        """The columns with which the dependence varies."""
        return self.columns_of(self.dependence)

    def columns_of(self, equations: Collection[str]) -> list[str]:
        """List the columns that some equations read."""
        return list(dict.fromkeys(column for name in equations for column in self.formulas[name].columns))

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

    def active(self, frame: pd.DataFrame) -> dict[str, Mask]:
        """Tell for each equation the rows in which it matters, in a frame from `Structure.encode`."""
        seen = {name: (frame[rule] == 1).all(axis=1).to_numpy() for name, rule in self.structure.selectors.items()}
        return seen | dict(zip(self.dependence, self.copula.needed(np.array(list(seen.values()))), strict=True))

    def _is_active(self, equation: str, frame: pd.DataFrame) -> Mask:
        return self.active(frame)[equation]

    @property
    def rules(self) -> dict[str, RowRule]:
        """The rows of each equation that selection restricts."""
        selection = any(self.structure.selectors.values())
        return {name: partial(self._is_active, name) for name in self.formulas if selection}

    def rows_of(self, weights: str | None, table: pd.DataFrame) -> FittedRows:
        """Read and check a table."""
        frame = self.structure.encode(select(table, self.columns + ([] if weights is None else [weights])))
        # A column may be blank in the rows in which nothing needs it.
        excused = {name: np.ones(len(frame), dtype=bool) for name in self.columns if name != weights}
        for name, rows in self.active(frame).items():
            for column in {name, *self.formulas[name].columns} & set(excused):
                excused[column] &= ~rows
        return usable_rows(frame, weights, excused)

    def likelihood(self, tolerance: float = EXACT) -> Likelihood:
        """Give the full likelihood of a row. A model that is fitted by pairs refuses to evaluate it."""
        if self.composite:
            return Likelihood(composite.refuse, np.empty(0))
        return joint_likelihood(self.families, self.copula, tolerance)

    def pairwise(self, predictors: Floats) -> tuple[Floats, Floats]:
        """Give each pair's copula parameter and Kendall's tau."""
        return composite.pairwise(predictors) if self.composite else self.copula.pairwise(predictors)

    def loglik_of(self, layout: Layout, rows: FittedRows, design: Design | None = None) -> LogLikelihood:
        """Give the likelihood of some rows."""
        signs = np.nan_to_num(np.ascontiguousarray(2 * rows.frame[self.structure.responses].to_numpy().T - 1))
        design = design or design_on(layout, rows.frame, self.rules)
        return LogLikelihood(self.likelihood(), design, signs, rows.weights)


def read_equations(given: Arguments, known: Collection[str]) -> Equations:
    """Parse and check the arguments that say what the model is."""
    dependence = given["dependence"]
    formulas = list(given["formulas"]) if isinstance(given["formulas"], list | tuple) else [given["formulas"]]
    if not formulas:
        raise InputError("give at least one formula.")
    parsed: dict[str, RightSide] = {}
    for number, formula in enumerate(formulas, 1):
        with located(f"Formula {number}"):
            response, right_side = split_formula(formula, known)
        if response in parsed:
            raise InputError(f"{response!r} is the response of two formulas. Each needs its own.")
        with located(f"Equation {response!r}"):
            parsed[response] = parse_right_side(right_side, known)
    responses = list(parsed)
    links = _one_for_each("links", given["links"], responses)
    for link in links:
        check_choice("link", link, BINARY_LINKS)
    structure = Structure.of({name: formula.columns for name, formula in parsed.items()}, given["observed_if"])
    copula = read_copula(given["copula"], responses)
    by_pairs = isinstance(copula, Gaussian) and len(responses) > 3
    followers = [name for name in responses if structure.causes(name)]
    if by_pairs and (followers or dependence is not None):
        raise InputError(
            "with four or more equations the margins are fitted separately, which rules out dependence=, observed_if"
            " and a response as a covariate. Use at most three equations for those."
        )
    if copula.root is not None and responses[copula.root] in followers:
        raise InputError(
            f"a pair copula cannot condition on {responses[copula.root]!r}, which depends on another response or is"
            " selected by one. Condition on the response that comes first."
        )
    names = ["~".join(responses[j] for j in slot) for slot in copula.slots]
    if dependence is not None and not names:
        raise InputError("dependence needs two or more equations and a copula. Leave it out.")
    for name, text in zip(names, _one_for_each("dependence", dependence or "1", names), strict=True):
        with located(f"Dependence {name!r}"):
            parsed[name] = parse_right_side(text, known)
            if used := [response for response in responses if response in parsed[name].columns]:
                raise InputError(f"it cannot depend on the response {listing(used)}. Use covariates only.")
    return Equations(parsed, [Bernoulli(BINARY_LINKS[link]) for link in links], structure, copula, by_pairs)


def _one_for_each[T](argument: str, value: T | list[T] | tuple[T, ...], names: Sequence[str]) -> list[T]:
    values = list(value) if isinstance(value, list | tuple) else [value] * len(names)
    if len(values) != len(names):
        raise InputError(f"{argument} has {len(values)} entries. Give one string, or one for each of {listing(names)}.")
    return values
