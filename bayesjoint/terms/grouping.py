"""Group effects in lme4's notation: ``(1 + x | g)``, ``(x || g)``, ``(1 | a/b)`` and ``homdiag(1 + x | g)``."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.columns import label, unknown_column
from bayesjoint.errors import InputError, located
from bayesjoint.terms.factors import match_levels
from bayesjoint.terms.formula import RightSide, parse_right_side, split_top_level
from bayesjoint.terms.hierarchy import Sharing
from bayesjoint.terms.parametric import Parametric

type Structure = Literal["unstructured", "diagonal", "common"]

_STRUCTURES: dict[str, Structure] = {"us": "unstructured", "diag": "diagonal", "homdiag": "common"}
_MOST_EFFECTS = 20


@dataclass(frozen=True, eq=False)
class GroupCall:
    """One bracket of a formula: effects that vary by the combinations of some columns."""

    text: str
    formula: RightSide
    factor: tuple[str, ...]
    structure: Structure

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return [*self.factor, *self.formula.columns]


def split_group_terms(text: str, known: Collection[str]) -> tuple[RightSide, list[GroupCall]]:
    """Separate a right-hand side into its fixed part and its group effects."""
    fixed = []
    calls = []
    for part in split_top_level(text, "+"):
        first, *removed = split_top_level(part, "-")
        match = re.fullmatch(r"\s*(us|diag|homdiag|)\((.*)\)\s*", first, re.DOTALL)
        if match and _has_bar(match[2]):
            with located(first.strip()):
                calls += _read_call(first.strip(), match[1] or "us", split_top_level(match[2], "|"), known)
            part = "-".join(["", *removed])
        fixed += [part.strip()] if part.strip() or not match else []
    if any("|" in part and _has_bar(part.strip().removeprefix("(").removesuffix(")")) for part in fixed):
        raise InputError("write each group effect as its own bracket, as in y ~ x + (1 + x | g).")
    return parse_right_side(" + ".join(fixed) or "1", known), calls


def _has_bar(text: str) -> bool:
    try:
        return len(split_top_level(text, "|")) > 1
    except InputError:  # The outer brackets of (a) * (b) are not a pair.
        return False


def _read_call(text: str, function: str, sides: list[str], known: Collection[str]) -> list[GroupCall]:
    if any(sides[1:-1]) or len(sides) > 3:
        raise InputError("use one | or ||. For nested groups write (1 | a/b).")
    formula = parse_right_side(sides[0], known)
    if formula.smooths or formula.offsets or not formula.parametric:
        raise InputError("the part before the bar takes an intercept, linear terms and factors.")
    structure = _STRUCTURES["diag" if len(sides) == 3 and function == "us" else function]
    calls = []
    factor = []
    for level in split_top_level(sides[-1], "/"):
        for part in split_top_level(level, ":"):
            name = re.sub(r"^(?:C|factor|as\.factor)\((.*)\)$", r"\1", part.strip()).strip().strip("`")
            if name not in known:
                raise unknown_column(name, known)
            factor.append(name)
        calls.append(GroupCall(text, formula, tuple(factor), structure))
    return calls


@dataclass(frozen=True, eq=False)
class GroupTerm:
    """A group effect with its levels and its columns' coding frozen.

    ``as_text`` says which of the grouping columns held text, rather than numbers or truth values.
    """

    call: GroupCall
    parametric: Parametric
    levels: pd.MultiIndex
    as_text: tuple[bool, ...]

    @classmethod
    def learn(cls, call: GroupCall, frame: pd.DataFrame, weights: Floats) -> "GroupTerm":
        """Freeze a bracket on the fitted rows."""
        with located(call.text):
            terms = call.formula.learned(frame, weights).parametric
            sharing = Sharing() if call.structure == "unstructured" else None
            parametric, span = Parametric.learn(terms, frame, weights, sharing)
            if len(parametric) > _MOST_EFFECTS:
                raise InputError(f"it has {len(parametric)} effects a group; the limit is {_MOST_EFFECTS}.")
            if call.structure == "unstructured":
                span.require_independent()
            distinct = _labelled(frame, call.factor).drop_duplicates()
            levels = distinct.take(np.lexsort(distinct.codes[::-1]))  # In the order of the values, not their labels.
            if len(levels) < 2:
                raise InputError(f"{':'.join(call.factor)!r} has one level, so it has no variance. Remove the term.")
        as_text = tuple(any(isinstance(value, str) for value in frame[name].unique()) for name in call.factor)
        return cls(call, parametric, levels, as_text)

    @property
    def group(self) -> str:
        """The grouping factor's name."""
        return ":".join(self.call.factor)

    @property
    def level_labels(self) -> list[str]:
        return [":".join(level) for level in self.levels]

    def codes(self, frame: pd.DataFrame) -> Integers:
        """Give each row's level, or -1 for one that the fit did not see."""
        columns = zip(self.call.factor, self.levels.levels, self.as_text, strict=True)
        codes = [match_levels(frame[name], labels, as_text=as_text) for name, labels, as_text in columns]
        if len(codes) == 1:  # Its labels are its levels, in their order.
            return codes[0]
        fitted = pd.MultiIndex.from_arrays([np.asarray(own, np.intp) for own in self.levels.codes])
        return np.asarray(fitted.get_indexer(pd.MultiIndex.from_arrays(codes)), dtype=np.intp)

    def own_codes(self, frame: pd.DataFrame) -> Integers:
        """Give each row's place among the groups that these rows form, whether or not the fit saw them."""
        return np.asarray(np.unique(_labelled(frame, self.call.factor).codes, axis=1, return_inverse=True)[1].ravel())

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """Give the columns that the effects multiply, in their own units."""
        with located(self.call.text):
            return self.parametric.coding(frame)


def _labelled(frame: pd.DataFrame, columns: tuple[str, ...]) -> pd.MultiIndex:
    levels = []
    codes = []
    for name in columns:
        by_value, values = pd.factorize(frame[name], sort=True)
        by_label, labels = pd.factorize(np.array([label(value) for value in values.tolist()], dtype=object))
        levels.append(pd.Index(labels, dtype=object))
        codes.append(by_label[by_value])
    return pd.MultiIndex(levels, codes, verify_integrity=False)
