"""A computed term as a tree of columns, constants and calls, whose meaning no longer depends on its spelling."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError
from bayesjoint.terms.operations import OPERATIONS, Values, numbers
from bayesjoint.terms.transforms import TRANSFORMS, Options

_ORDERINGS = ("lt", "le", "gt", "ge")


@dataclass(frozen=True)
class Column:
    """A column of the table."""

    name: str


@dataclass(frozen=True)
class Call:
    """One of `OPERATIONS` or `TRANSFORMS`, or "C", which marks a factor. Its options are constants."""

    function: str
    arguments: tuple["Node", ...]
    options: Options = field(default_factory=dict)


type Node = Column | Call | float | str | tuple[Node, ...] | None


def walk(node: Node) -> Iterator[Node]:
    """Give a node and all below it."""
    yield node
    for argument in node.arguments if isinstance(node, Call) else ():
        yield from walk(argument)


def rewritten(node: Node, rule: Callable[[Node], Node]) -> Node:
    """Apply a rule to every node, from the leaves up."""
    if isinstance(node, Call):
        node = replace(node, arguments=tuple(rewritten(argument, rule) for argument in node.arguments))
    return rule(node)


def columns_of(node: Node) -> tuple[str, ...]:
    """List the columns that a node reads."""
    return tuple(dict.fromkeys(part.name for part in walk(node) if isinstance(part, Column)))


def degree(node: Node) -> float:
    """Give the degree of a polynomial, in which any other function of the columns counts as one variable."""
    match node:
        case Call("add" | "subtract" | "negative" | "scale" | "center" | "standardize", arguments):
            return max(map(degree, arguments))
        case Call("multiply", arguments):
            return sum(map(degree, arguments))
        case Call("where", (_, *branches)):
            return 1 + max(map(degree, branches), default=0)
        case Call("divide", (numerator, int() | float())):
            return degree(numerator)
        case Call("square", (base,)):
            return 2 * degree(base)
        case Call("power", (base, int() | float() as exponent)) if exponent >= 1:
            return exponent * degree(base)
    return float(isinstance(node, Column | Call))


def evaluate(node: Node, frame: pd.DataFrame) -> Values:
    """Compute a learned node on each row."""
    if isinstance(node, Column):
        return frame[node.name]
    if not isinstance(node, Call):
        return node
    arguments = [evaluate(argument, frame) for argument in node.arguments]
    if node.function == "C":
        return arguments[0]
    if node.function in TRANSFORMS:
        return TRANSFORMS[node.function].apply(numbers(arguments[0]), node.options)
    return OPERATIONS[node.function](*arguments, **node.options)


def learned(node: Node, frame: pd.DataFrame, weights: Floats) -> Node:
    """Freeze whatever a node takes from the fitted rows: a transform's constants, and the order of a factor."""

    def freeze(part: Node) -> Node:
        if isinstance(part, Call) and part.function in TRANSFORMS:
            values = numbers(evaluate(part.arguments[0], frame))
            if not np.isfinite(values).all():
                raise InputError("its argument is infinite or undefined in some rows. Change it, or drop those rows.")
            return replace(part, options=TRANSFORMS[part.function].learn(values, weights, part.options))
        if isinstance(part, Call) and part.function in _ORDERINGS:
            return _by_levels(part, frame)
        return part

    return rewritten(node, freeze)


def _by_levels(comparison: Call, frame: pd.DataFrame) -> Call:
    """List the levels of an ordered factor that pass a comparison, since new rows may not know their order."""
    left, right = comparison.arguments
    column, level = (left, right) if isinstance(left, Column) else (right, left)
    dtype = frame[column.name].dtype if isinstance(column, Column) else None
    if not isinstance(column, Column) or not isinstance(dtype, pd.CategoricalDtype) or isinstance(level, Column | Call):
        return comparison
    if not (dtype.ordered and level in dtype.categories):
        if not isinstance(level, str):
            return comparison
        if dtype.ordered:
            raise InputError(f"{level!r} is not a level of {column.name!r}.")
        raise InputError(f"the levels of {column.name!r} have no order. Make it ordered, or list them after %in%.")
    ranks = (np.arange(len(dtype.categories)), dtype.categories.get_loc(level))
    passes = OPERATIONS[comparison.function](*(ranks if column is left else ranks[::-1]))
    return Call("in", (column, tuple(dtype.categories[passes])))
