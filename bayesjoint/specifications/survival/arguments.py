"""Reading the arguments that say what a survival model is."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from bayesjoint.copulas.base import Copula, Independence
from bayesjoint.copulas.names import read_copula
from bayesjoint.data.columns import unknown_column
from bayesjoint.errors import InputError, check_choice, check_positive, listing, located
from bayesjoint.likelihoods.survival import SURVIVAL_LINKS, SurvivalLink
from bayesjoint.specifications.source import Arguments
from bayesjoint.specifications.survival.times import TimeColumns
from bayesjoint.terms.formula import RightSide, Scope, parse_right_side, split_formula
from bayesjoint.terms.grouping import GroupCall, split_group_terms
from bayesjoint.terms.layout import Layout

_ONE_COLUMN = "strata must be one column's name. For several, make a column of their combinations."
_OF_R = {"strata": "strata='g'", "frailty": "(1 | g)", "cluster": "cluster='g'", "tt": "time_varying=['x']"}


@dataclass(frozen=True, eq=False)
class Equations:
    """The event's right-hand side and any for the censoring. Each has the strata as a factor, for their levels."""

    formulas: dict[str, RightSide]
    links: dict[str, SurvivalLink]
    columns: TimeColumns
    #: The labels of the terms that are shared, and of those that vary with time.
    shared: Sequence[str]
    varying: Sequence[str]
    strata: str | None
    calls: Sequence[GroupCall]
    copula: Copula | None

    @classmethod
    def read(cls, given: Arguments, known: Scope) -> Self:
        """Parse and check the arguments. A file of the first release lacks the later ones."""
        for name in ("link", "censoring_link"):
            check_choice("link", given[name], SURVIVAL_LINKS)
        check_choice("time_scale", given["time_scale"], ("log", "linear"))
        time, right_side = split_formula(given["formula"], known)
        columns = _read_times(time, given)
        strata = given.get("strata")
        if strata is not None and (not isinstance(strata, str) or strata not in known):
            raise unknown_column(strata, known) if isinstance(strata, str) else InputError(_ONE_COLUMN)
        formulas = {}
        calls: dict[str, list[GroupCall]] = {}
        for name, text in {"event": right_side, "censoring": given["censoring"]}.items():
            if text is not None:
                with located(f"Equation {name!r}"):
                    formulas[name], calls[name] = _read_formula(text, columns, strata, known)
        if calls.get("censoring"):
            raise InputError("a frailty goes in the event's formula only. For the censoring, write s(g, bs='re').")
        links = dict(zip(formulas, (given["link"], given["censoring_link"]), strict=False))
        shared = _read_shared(given["shared"], formulas, known)
        varying = _read_varying(given.get("time_varying"), formulas["event"], shared, known)
        return cls(formulas, links, columns, shared, varying, strata, calls["event"], _read_copula(given))

    @property
    def covariates(self) -> list[str]:
        """The columns that the formulas read."""
        fixed = [name for formula in self.formulas.values() for name in formula.columns]
        return fixed + [name for call in self.calls for name in call.columns]


def _read_times(time: str, given: Arguments) -> TimeColumns:
    upper = given.get("upper")
    resolution = given.get("resolution")
    if resolution is not None:
        check_positive("resolution", resolution)
    if upper is None and given.get("event") is None:
        raise InputError(
            "give event=, the column that is 1 for an event, or upper=, that of the intervals' upper bounds."
        )
    if upper == time:
        raise InputError("upper must be another column than the lower bound. For exact times give event=.")
    reasons = {
        "event": "a blank upper bound already marks a row without an event",
        "resolution": "the bounds already say how exact each time is",
        "administrative": "it bears only on when follow-up ended, which visits do not record",
        "censoring": "visits do not record when a row dropped out. If the times are rounded, use resolution=",
    }
    for name, reason in reasons.items():
        if upper is not None and given.get(name) is not None:
            raise InputError(f"upper= takes no {name}=: {reason}.")
    return TimeColumns(time, given.get("event"), given["entry"], given["administrative"], upper, resolution)


def _read_formula(
    text: str, columns: TimeColumns, strata: str | None, known: Scope
) -> tuple[RightSide, list[GroupCall]]:
    if isinstance(text, str) and (special := re.search(rf"(?<![\w.])({'|'.join(_OF_R)})\(", text)):
        raise InputError(f"{special[1]}() is R's. Here write {_OF_R[special[1]]}.")
    has_bar = isinstance(text, str) and "|" in text
    formula, calls = split_group_terms(text.strip().removeprefix("~"), known) if has_bar else (None, [])
    if formula is None or not calls:
        formula = parse_right_side(text, known)
    if "1" not in formula.labels:
        raise InputError("the intercept is the baseline's level, and cannot be removed.")
    used = [*formula.columns, *(name for call in calls for name in call.columns), strata]
    if outcomes := [name for name in used if name and name in (columns.time, columns.event, columns.upper)]:
        raise InputError(f"{listing(outcomes)} is the outcome, and cannot be a covariate too. Remove it.")
    if strata is None:
        return formula, calls
    if any({name for factor in term.factors for name in factor.columns} == {strata} for term in formula.parametric):
        raise InputError(
            f"each level of {strata!r} has a baseline of its own, which holds its effect. Remove that term; for effects"
            f" that differ by stratum, write x + x:{strata}."
        )
    return parse_right_side(f"{formula.text} + C({strata if strata.isidentifier() else f'`{strata}`'})", known), calls


def _labels(text: str, formulas: Mapping[str, RightSide], known: Scope) -> list[str]:
    """Give the labels of some terms, each of which must be in all of these equations."""
    found = [label for label in parse_right_side(text, known).labels if label != "1"]
    for name, formula in formulas.items():
        if missing := [label for label in found if label not in formula.labels]:
            terms = listing(label for label in formula.labels if label != "1") or "none"
            raise InputError(f"{listing(missing)} is not in equation {name!r}, whose terms are {terms}. Add it.")
    return found


def _read_shared(shared: Iterable[str] | None, formulas: Mapping[str, RightSide], known: Scope) -> list[str]:
    labels = []
    for text in [shared] if isinstance(shared, str) else shared or ():
        with located(f"Shared term {text!r}"):
            if len(formulas) < 2:
                raise InputError("sharing needs a second equation. Pass censoring='~ ...'.")
            if not (found := _labels(text, formulas, known)):
                raise InputError("only linear, factor and smooth terms can be shared.")
            labels += found
    return list(dict.fromkeys(labels))


def _read_varying(
    varying: Iterable[str] | None, formula: RightSide, shared: Collection[str], known: Scope
) -> list[str]:
    if not isinstance(varying, Iterable | None):
        raise InputError("time_varying must be a list of the formula's terms, such as ['x'].")
    labels = []
    for text in [varying] if isinstance(varying, str) else varying or ():
        with located(f"time_varying {text!r}"):
            found = _labels(text, {"event": formula}, known)
            if not found or not set(found) <= {term.label for term in formula.parametric}:
                raise InputError("only linear and factor terms can vary with time.")
            if set(found) & set(shared):
                raise InputError(
                    "an effect that changes with time has no one coefficient to share. Choose one of the two."
                )
            labels += found
    return list(dict.fromkeys(labels))


def _read_copula(given: Arguments) -> Copula | None:
    if given.get("copula") is None:
        return None
    copula = read_copula(given["copula"], ["event", "censoring"])
    if given["censoring"] is None:
        raise InputError(
            "a copula joins the event's time to the censoring's, which needs its equation. Pass censoring=."
        )
    return None if isinstance(copula, Independence) else copula


def check_shared_alike(layout: Layout, shared: Collection[str]) -> None:
    """Raise unless each shared term has the same columns in both equations."""
    for label in shared:
        first, second = (
            [name for name, term in zip(p.parametric.names, p.parametric.terms, strict=True) if term == label]
            + [smooth for smooth in p.smooths if smooth.call == label]
            for p in layout.predictors.values()
        )
        if first != second:
            raise InputError(
                f"Shared term {label!r} has different columns in the two equations. Give it the same options, and"
                " the same terms of the same covariates beside it, in both."
            )
