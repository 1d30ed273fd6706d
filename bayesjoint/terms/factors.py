"""A factor's levels: finding rows among them, and the contrasts that ``C()`` may name, which are formulaic's."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import ContrastsRegistry, CustomContrasts

from bayesjoint.arrays import Floats, Integers
from bayesjoint.data.columns import label, refuse
from bayesjoint.errors import InputError, check_choice, listing
from bayesjoint.terms.nodes import Call, Node

CONTRASTS = {name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert")} | {
    f"contr.{name}": getattr(ContrastsRegistry, name) for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")
}


def levels_of(values: pd.Series) -> tuple[str, ...]:
    """List a column's distinct values as labels, in their natural order."""
    return tuple(map(label, pd.factorize(values, sort=True)[1]))


def level_codes(values: pd.Series, levels: Sequence[str], problem: str = "", cure: str = "") -> Integers:
    """Give each value's position among the levels, refusing any that is not there."""
    found = match_levels(values, levels)
    problem = problem or "has levels that the model does not know"
    refuse(values, found < 0, problem, cure or f"The known ones are {listing(levels, 12)}.")
    return found


def match_levels(values: pd.Series, levels: Sequence[str], *, as_text: bool = True) -> Integers:
    """Give each value's position among the levels, or -1 if it stands for none of them or for several.

    A change of type can change the spelling, as from True to 1 or from "07" to 7, so a value is also sought as a
    number. Between two texts the spelling decides: "1.10" is not "1.1". ``as_text`` says that the levels may be text.
    """
    codes, uniques = pd.factorize(values)
    distinct = uniques.tolist()
    found = pd.Index(levels, dtype=object).get_indexer([label(value) for value in distinct])
    is_text = np.array([isinstance(value, str) for value in distinct], dtype=bool)
    is_inexact = np.array([isinstance(value, float) and abs(value) >= 2**53 for value in distinct], dtype=bool)
    may_be_several = is_inexact | (as_text and not is_text.any())
    may_be_respelled = (found < 0) & ~(is_text & as_text)
    sought = np.flatnonzero(may_be_several | may_be_respelled)
    if len(sought):
        numbers = [_number(level) for level in levels]
        exact = _positions(numbers)
        double = _positions(map(float, numbers))
        single = _positions(map(_single, numbers))
        for k in sought:
            number = _number(label(distinct[k]))
            if math.isnan(number):
                continue
            found[k] = -1 if is_inexact[k] and double.get(number) == -1 else exact.get(number, -1)
            near = single.get(_single(number), -1)
            if near >= 0 and (_is_rounded(number) or _is_rounded(numbers[near])):
                found[k] = near
    return np.asarray(np.append(found, -1)[codes])


def _positions(numbers: Iterable[float]) -> dict[float, int]:
    """Give each number's position, or -1 if it has several."""
    positions: dict[float, int] = {}
    for position, number in enumerate(numbers):
        positions[number] = -1 if number in positions else position
    return positions


def _number(text: str) -> float:
    """Give the number that a label spells, or NaN."""
    text = {"true": "1", "false": "0"}.get(text.lower(), text).strip()
    if re.fullmatch(r"[-+]?[0-9]{1,100}", text):  # A long identifier has more digits than a float.
        return int(text)
    return float(text) if re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", text) else math.nan


def _single(number: float) -> float:
    """Round a fraction to single precision. Whole numbers are codes, which must keep every digit."""
    return float(np.float32(number)) if number % 1 > 0 else math.nan


def _is_rounded(number: float) -> bool:
    """Tell whether a number bears the mark of single precision, as 0.10000000149011612 does and 0.5 does not."""
    return _single(number) == number != float(str(np.float32(number)))


def contrast_matrix(stated: Node, name: str, levels: Sequence[object], *, reduced: bool) -> tuple[Floats, list[str]]:
    """Give the matrix that has a row for each level of a factor, and the names of its columns.

    A ``reduced`` coding leaves out the constant, which another term holds.
    """
    if stated is None:
        contrasts = CONTRASTS["Treatment"]()
    elif isinstance(stated, Call) and stated.function == "relevel":
        contrasts = CONTRASTS["Treatment"](_reference(stated.arguments[0], levels))
    elif isinstance(stated, Call):
        try:
            contrasts = CONTRASTS[stated.function](*stated.arguments, **stated.options)
        except TypeError:
            raise InputError(
                f"{stated.function} does not take these arguments. Leave out R's number of levels, and name a"
                " reference level as in Treatment('b')."
            ) from None
    else:
        contrasts = CustomContrasts(stated)
    table = contrasts.get_coding_matrix(list(levels), reduced_rank=reduced)
    pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
    fields = contrasts.get_coding_column_names(list(levels), reduced_rank=reduced)
    return np.asarray(table, dtype=float), [pattern.format(name=name, field=field) for field in fields]


def _reference(stated: Node, levels: Sequence[object]) -> object:
    """Find the level that ``relevel`` means: as in R, text is its name, and a number its place from 1."""
    if isinstance(stated, str):
        names = [label(level) for level in levels]
        check_choice("level", stated, names)
        return levels[names.index(stated)]
    if not isinstance(stated, int) or not 1 <= stated <= len(levels):
        raise InputError(f"ref must be a level's name in quotes, or its place from 1 to {len(levels)}.")
    return levels[stated - 1]
