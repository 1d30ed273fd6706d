"""What a formula may compute from one row's values: arithmetic, comparisons, logic and elementwise functions.

A column arrives as a Series, so that an error can name it and its rows. What is computed is an array.
"""

import operator
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Mask
from bayesjoint.data.columns import as_numbers, check_is_factor, in_single_precision, is_numeric, label, refuse
from bayesjoint.errors import InputError

type Values = pd.Series | pd.Categorical | np.ndarray | float | str | tuple[object, ...] | None

NUMPY_FUNCTIONS = (
    *("abs", "sqrt", "exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "sin", "cos", "tan", "tanh"),
    *("arctan", "arcsinh", "floor", "ceil", "round", "sign", "square", "minimum", "maximum", "clip", "where"),
)
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
TRUTH_VALUED = (*COMPARISONS, "in", "and", "or", "xor", "not")
#: The operations whose value jumps as an argument moves.
STEPS = (*TRUTH_VALUED, "floor", "ceil", "round", "sign", "floordiv", "mod", "cut")


def numbers(values: Values) -> Floats:
    """Give values as floats: truth values then add, and integers cannot overflow in silence."""
    if isinstance(values, pd.Series):
        return as_numbers(values)
    if np.asarray(values).dtype.kind not in "biuf" and not isinstance(values, int):
        raise InputError("it does arithmetic on text. Convert that to numbers.")
    return np.asarray(values, dtype=float)


def truths(values: Values) -> Mask:
    """Give truth values, or zeros and ones, as a mask."""
    found = numbers(values)
    neither = (found != 0) & (found != 1)
    cure = "Compare it with something, as in (x > 0) & (z > 0)."
    if isinstance(values, pd.Series):
        refuse(values, neither, "is used as true or false, but has", cure)
    if neither.any():
        raise InputError(f"it takes a number other than 0 or 1 as true or false. {cure}")
    return np.asarray(found == 1)


def _is_text(values: Values) -> bool:
    return bool(pd.api.types.infer_dtype(np.asarray(values).ravel()) == "string")


def _as_typed(values: Values, constants: Values) -> np.ndarray:
    """Put the single-precision forms of some constants back to those, so that 2.1 in a Stata file is not below 2.1."""
    found = np.asarray(values)
    for constant in constants if isinstance(constants, tuple) else (constants,):
        if found.dtype.kind == "f" and (stored := in_single_precision(constant)) is not None:
            found = np.where(found == stored, np.asarray(constant), found)
    return found


def _comparable(left: Values, right: Values) -> tuple[np.ndarray, np.ndarray]:
    """Give both sides as they are, so that long codes keep their digits, but refuse text against a number."""
    if _is_text(left) != _is_text(right):
        text = left if _is_text(left) else right
        if isinstance(text, pd.Series):
            as_numbers(text)
        raise InputError("it compares numbers with text, which never match. Remove the quotes, or convert the column.")
    return _as_typed(left, right), _as_typed(right, left)


def _compare(name: str, left: Values, right: Values) -> Mask:
    for side in (left, right):
        if name not in ("eq", "ne") and isinstance(side, pd.Series) and not is_numeric(side):
            check_is_factor(side)
    return np.asarray(getattr(operator, name)(*_comparable(left, right)))


def _is_in(values: Values, choices: Values) -> Mask:
    if isinstance(choices, pd.Series | np.ndarray):
        raise InputError("write the values after 'in' out, as in g in ['a', 'b'].")
    return np.isin(*_comparable(values, choices))


def _multiply(left: Values, right: Values) -> np.ndarray:
    if all(np.asarray(side).dtype == bool for side in (left, right)):
        return truths(left) & truths(right)
    return numbers(left) * numbers(right)


def _divide_whole(function: np.ufunc, left: Values, right: Values) -> np.ndarray:
    """Divide integers as integers, which is how the digits of a long code are taken apart."""
    sides = [np.asarray(side) for side in (left, right)]
    exact = all(side.dtype.kind == "i" for side in sides) and sides[1].all()
    return np.asarray(function(*sides) if exact else function(numbers(left), numbers(right)))


def _where(condition: Values, yes: Values, no: Values) -> np.ndarray:
    return np.where(numbers(condition) != 0, *_comparable(yes, no))


def _log(values: Values, base: Values = None) -> Floats:
    return np.log(numbers(values)) / (1 if base is None else np.log(numbers(base)))


def _round(values: Values, decimals: int = 0) -> Floats:
    return np.round(numbers(values), decimals)


def _clip(values: Values, *bounds: Floats | None, **named: Any) -> Floats:
    return np.asarray(np.clip(numbers(values), *bounds, **named))


def _cut(
    values: Values, breaks: Values, labels: Values = None, include_lowest: bool = False, right: bool = True
) -> pd.Categorical:
    edges = numbers(breaks)
    if not isinstance(breaks, tuple) or len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise InputError("write the breaks out in rising order, as in cut(age, c(0, 20, 40, Inf)).")
    pattern = "({},{}]" if right else "[{},{})"
    names = [pattern.format(label(low), label(high)) for low, high in pairwise(edges.tolist())]
    if include_lowest:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    if labels is not None and (not isinstance(labels, tuple) or len(set(labels)) != len(names)):
        raise InputError(f"give {len(names)} different labels, one for each band.")
    points = _as_typed(numbers(values), breaks)
    codes = np.searchsorted(edges, points, "left" if right else "right") - 1
    if include_lowest:
        codes[points == edges[0 if right else -1]] = 0 if right else len(names) - 1
    named = values if isinstance(values, pd.Series) else pd.Series(values, name="its argument")
    outside = (codes < 0) | (codes == len(names))
    refuse(named, outside, "lies outside the breaks", "Widen them, with -Inf or Inf if need be.")
    return pd.Categorical.from_codes(codes, list(labels or names))


def _on(convert: Callable[[Values], np.ndarray], function: np.ufunc) -> Callable[..., Values]:
    def apply(*arguments: Values) -> Values:
        if len(arguments) != function.nin:  # NumPy would write its result into a further one.
            raise InputError(f"{function.__name__} takes {function.nin} argument{'s' * (function.nin > 1)}.")
        return np.asarray(function(*map(convert, arguments)))

    return apply


#: By name. Saved results hold these names, so an operation's meaning never changes.
OPERATIONS: dict[str, Callable[..., Values]] = {
    **{name: _on(numbers, getattr(np, name)) for name in NUMPY_FUNCTIONS},
    **{name: _on(numbers, getattr(np, name)) for name in ("add", "subtract", "divide", "power", "negative")},
    **{name: _on(truths, getattr(np, f"logical_{name}")) for name in ("and", "or", "xor", "not")},
    **{name: partial(_compare, name) for name in COMPARISONS},
    "multiply": _multiply,
    "floordiv": partial(_divide_whole, np.floor_divide),
    "mod": partial(_divide_whole, np.mod),
    "in": _is_in,
    "where": _where,
    "log": _log,
    "round": _round,
    "clip": _clip,
    "cut": _cut,
    "as.numeric": numbers,
}
