"""A multilevel model's formulas: the mean's with its brackets, the dispersion's, and that of extra zeros."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from bayesjoint.errors import InputError, located
from bayesjoint.families.catalogue import read_family
from bayesjoint.specifications.responses import Response
from bayesjoint.specifications.source import Arguments
from bayesjoint.terms.formula import RightSide, parse_right_side, split_formula
from bayesjoint.terms.grouping import GroupCall, split_group_terms


@dataclass(frozen=True, eq=False)
class Equations:
    """The right-hand sides by name, in the order of the likelihood's predictors."""

    margin: Response
    formulas: dict[str, RightSide]
    calls: Sequence[GroupCall]
    #: The name of the equation of the logit of an extra zero's chance, if there is one.
    zeros: str | None

    @classmethod
    def read(cls, given: Arguments, known: Collection[str]) -> Self:
        """Parse and check the arguments."""
        response, right_side = split_formula(given["formula"], known)
        margin = Response(response, read_family(given["family"], given["link"], given["trials"]))
        with located(f"Equation {response!r}"):
            fixed, calls = split_group_terms(right_side, known)
            margin.check_formula(fixed)
            if not calls:
                raise InputError("the formula has no group effect such as (1 | g).")
        formulas = {response: fixed}
        with located("dispersion"):
            dispersion = given.get("dispersion")
            if margin.dispersion:
                formulas[margin.dispersion] = _read_further("1" if dispersion is None else dispersion, known)
            elif dispersion is not None:
                cure = "Use 'negative_binomial'" if given["family"] == "poisson" else "Leave it out"
                raise InputError(f"the {given['family']} family has no dispersion parameter. {cure}.")
        zeros = None if given.get("zero_inflation") is None else f"logit_zero({response})"
        if zeros:
            with located("zero_inflation"):
                _check_inflatable(margin)
                formulas[zeros] = _read_further(given["zero_inflation"], known)
        equations = cls(margin, formulas, calls, zeros)
        if response in equations.covariates:
            raise InputError(f"Equation {response!r}: the response cannot be a covariate too. Remove it.")
        return equations

    @property
    def fixed_columns(self) -> list[str]:
        """The columns that the terms outside the brackets read."""
        return [name for formula in self.formulas.values() for name in formula.columns]

    @property
    def covariates(self) -> list[str]:
        """Those, and the brackets' columns."""
        return self.fixed_columns + [name for call in self.calls for name in call.columns]

    @property
    def varying(self) -> list[str]:
        """The equations beyond the mean's that have covariates."""
        return [name for name, formula in self.formulas.items() if formula.columns and name != self.margin.name]

    def learned(self, values: pd.Series) -> Self:
        """Take on the response's categories."""
        self.margin.family.read(values)  # Labels in no order are refused before they are sorted.
        return replace(self, margin=replace(self.margin, family=self.margin.family.learned(values)))


def _read_further(text: str, known: Collection[str]) -> RightSide:
    if isinstance(text, str) and "|" in text and split_group_terms(text.strip().removeprefix("~"), known)[1]:
        raise InputError("brackets go in the mean's formula only. For effects of groups here, write s(g, bs='re').")
    formula = parse_right_side(text, known)
    if not formula.parametric and not formula.smooths:
        raise InputError(f"{text!r} has no terms. Write '~ 1' for a constant, or leave the argument out.")
    return formula


def _check_inflatable(margin: Response) -> None:
    family = margin.family
    if not family.discrete:
        raise InputError(
            f"the {family} family has no zeros of its own, so those are a model apart. Fit whether the response is 0"
            " with family='bernoulli', and the other rows with this family."
        )
    if family.categories is not None:
        raise InputError("categories cannot tell an extra zero from another. It takes counts; leave it out.")
