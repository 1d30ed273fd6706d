"""Reading a formula into its parametric terms, smooths and offsets."""

import ast
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Literal, Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import unknown_column
from bayesjoint.errors import DataWarning, InputError, located, warn
from bayesjoint.terms.algebra import ONE, Atom, Product, expand
from bayesjoint.terms.expressions import Expression
from bayesjoint.terms.nodes import Call, Column, walk
from bayesjoint.terms.operations import TRUTH_VALUED
from bayesjoint.terms.smooth_call import SmoothCall, read_smooth_call, smooth_function, with_plain_marked
from bayesjoint.terms.syntax import Syntax

MOST_DEPTH = 20
MOST_CHARACTERS = 20_000

type Kind = Literal["number", "truth", "label"]


@dataclass(frozen=True, eq=False)
class Term:
    """A product of factors and a constant. The intercept has no factors, and the label "1"."""

    label: str
    factors: tuple[Expression, ...]
    constant: float = 1.0


@dataclass(frozen=True, eq=False)
class RightSide:
    """The terms of one additive predictor."""

    text: str
    parametric: tuple[Term, ...]
    smooths: tuple[SmoothCall, ...]
    offsets: tuple[Expression, ...]

    @property
    def labels(self) -> list[str]:
        """The names of the terms, with "1" for the intercept."""
        return [term.label for term in self.parametric] + [call.label for call in self.smooths]

    @property
    def expressions(self) -> list[Expression]:
        """Every factor, covariate and offset."""
        factors = [factor for term in self.parametric for factor in term.factors]
        covariates = [part for call in self.smooths for part in (*call.covariates, call.by) if part]
        return [*factors, *covariates, *self.offsets]

    @property
    def columns(self) -> list[str]:
        """The columns that any term reads."""
        return list(dict.fromkeys(name for expression in self.expressions for name in expression.columns))

    def calls(self, functions: Collection[str]) -> list[Call]:
        """List the calls of some functions, at any depth."""
        parts = (part for expression in self.expressions for part in walk(expression.node))
        return [part for part in parts if isinstance(part, Call) and part.function in functions]

    def offset(self, frame: pd.DataFrame) -> Floats:
        """Add up the offsets on each row."""
        return sum((offset.numbers(frame) for offset in self.offsets), np.zeros(len(frame)))

    def mapped(self, change: Callable[[Expression], Expression]) -> Self:
        """Replace each expression by what a function makes of it."""
        distinct = {expression.text: expression for expression in self.expressions}
        changed = {text: change(expression) for text, expression in distinct.items()}

        def each(expressions: Sequence[Expression]) -> tuple[Expression, ...]:
            return tuple(changed[expression.text] for expression in expressions)

        terms = tuple(replace(term, factors=each(term.factors)) for term in self.parametric)
        calls = (replace(call, covariates=each(call.covariates)) for call in self.smooths)
        smooths = tuple(replace(call, by=changed[call.by.text]) if call.by else call for call in calls)
        return replace(self, parametric=terms, smooths=smooths, offsets=each(self.offsets))

    def learned(self, frame: pd.DataFrame, weights: Floats) -> Self:
        """Freeze what the expressions take from the fitted rows."""
        return self.mapped(lambda expression: expression.learned(frame, weights))


class Scope(dict[str, Kind]):
    """The columns that formulas may name, and what each holds.

    ``resolved`` has the right-hand sides read so far, by text. A saved model brings its own, which keep their meaning.
    """

    def __init__(self, dtypes: pd.Series | Mapping[str, object], resolved: dict[str, RightSide]) -> None:
        super().__init__({name: _kind(dtype) for name, dtype in dtypes.items() if isinstance(name, str)})
        self.resolved = resolved


def _kind(dtype: object) -> Kind:
    if pd.api.types.is_bool_dtype(dtype) and not isinstance(dtype, pd.CategoricalDtype):
        return "truth"
    return "number" if pd.api.types.is_numeric_dtype(dtype) else "label"


def split_top_level(text: str, separator: str) -> list[str]:
    """Split at a character wherever it is outside brackets and quotes."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"the formula has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}.")
    parts = [""]
    depth = 0
    quote = ""
    for letter in text:
        if quote:
            quote = "" if letter == quote else quote
        elif letter in "`'\"":
            quote = letter
        elif letter == separator and depth == 0:
            parts.append("")
            continue
        else:
            depth += (letter in "([{") - (letter in ")]}")
        if depth > MOST_DEPTH:
            raise InputError(f"the term at {parts[-1][-40:].strip()!r} is nested over {MOST_DEPTH} deep. Flatten it.")
        parts[-1] += letter
    if depth or quote:
        raise InputError(f"{text!r} has an unmatched {'quote' if quote else 'bracket'}.")
    return parts


def split_formula(formula: str, known: Collection[str]) -> tuple[str, str]:
    """Give a formula's response column and its right-hand side."""
    sides = split_top_level(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2 or not sides[0].strip():
        raise InputError(f"a formula is a string such as 'y ~ x + s(z)', not {formula!r}.")
    response = sides[0].strip().strip("`")
    if response not in known:
        if response.startswith("Surv("):
            raise InputError("write the column of times before the ~, and name the other as in event='died'.")
        if "(" in response:
            raise InputError(f"the response {response!r} must be a column. Compute it first.")
        raise unknown_column(response, known)
    return response, sides[1]


def parse_right_side(text: str, known: Collection[str]) -> RightSide:
    """Read a right-hand side, with or without a leading ``~``, and check the columns that it names."""
    text = text.strip().removeprefix("~").strip() if isinstance(text, str) else text
    if not isinstance(text, str) or len(split_top_level(text, "~")) > 1:
        raise InputError(f"expected a right-hand side such as '~ x + s(z)', not {text!r}.")
    scope = known if isinstance(known, Scope) else Scope(dict.fromkeys(known, float), {})
    with suppress(KeyError):
        return scope.resolved[text]
    products = _expanded(text, scope)
    scope.resolved[text] = right_side_of(text, products, scope)
    _warn_of_bare_truths(products, scope)
    return scope.resolved[text]


def _expanded(text: str, scope: Scope) -> list[Product]:
    if not text:
        raise InputError("the right-hand side is empty. Write 1 for an intercept alone.")
    try:
        return expand(text, lambda atom: _kind_of(atom, scope) == "number")
    except (RecursionError, MemoryError):
        raise InputError(f"{text[:40]!r}... is nested too deep. Flatten it.") from None
    except SyntaxError as error:
        hint = "".join(f" Write `{name}` in backticks." for name in scope if not name.isidentifier() and name in text)
        if "Unknown operator" in str(error):
            hint += " Put comparisons and arithmetic inside I(...)."
        if "|" in text:
            hint = " Group effects such as (1 | g) need Multilevel, or write s(g, bs='re')."
        raise InputError(f"cannot read {text!r}: {str(error).rstrip('.')}.{hint}") from None


def right_side_of(text: str, products: Sequence[Product], known: Collection[str]) -> RightSide:
    """Sort the expanded terms of a right-hand side by their kind."""
    parametric = []
    smooths = []
    offsets = []
    atoms = dict.fromkeys(atom for product in products for atom in product)
    special = set(filter(_is_special, atoms))
    factors = {atom: _factor(atom, known) for atom in atoms if atom.kind != "number" and atom not in special}
    for product in products:
        if special.isdisjoint(product):
            parametric.append(_term(product, {atom: factors[atom] for atom in product if atom in factors}))
            continue
        if len(product) > 1:
            name = ":".join(atom.text for atom in product)
            raise InputError(f"{name} multiplies a smooth or an offset. Write s(x, by=z) or te(x, z) instead.")
        with located(product[0].text):
            syntax = Syntax(product[0].text)
            if isinstance(syntax.tree, ast.Call) and (function := smooth_function(syntax)):
                smooths.append(read_smooth_call(function, syntax, syntax.tree, known))
            else:
                offsets.append(_offset(syntax, known))
    labels = [smooth.label for smooth in smooths]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"{repeated[0]} appears twice. Keep one.")
    if len({frozenset(factor.text for factor in term.factors) for term in parametric}) < len(parametric):
        raise InputError("a term is multiplied or divided by a number outside I(). Write I(x / 12), for example.")
    parametric.sort(key=lambda term: len(term.factors))
    return RightSide(text, tuple(parametric), with_plain_marked(smooths), tuple(offsets))


def _is_special(atom: Atom) -> bool:
    return atom.is_offset or (atom.kind == "code" and smooth_function(Syntax(atom.text)) is not None)


def _offset(syntax: Syntax, known: Collection[str]) -> Expression:
    call = syntax.tree.operand if isinstance(syntax.tree, ast.UnaryOp) else syntax.tree
    if not isinstance(call, ast.Call) or len(call.args) != 1 or call.keywords:
        raise InputError("an offset takes one argument.")
    added = Expression.of(syntax, call.args[0], known)
    return added if call is syntax.tree else Expression(f"-({added.text})", Call("negative", (added.node,)))


def _factor(atom: Atom, known: Collection[str]) -> Expression:
    if atom.kind == "code":
        syntax = Syntax(atom.text)
        return Expression.of(syntax, syntax.tree, known)
    if atom.text not in known:
        raise unknown_column(atom.text, known)
    return Expression(atom.text, Column(atom.text))


def _term(product: Product, factors: Mapping[Atom, Expression]) -> Term:
    if not factors and product != (ONE,):
        raise InputError(f"the number {product[0].text} is no term. For arithmetic, write I(2 * x + 3), for example.")
    names = [factors[atom].text if atom in factors else atom.text for atom in product]
    constant = math.prod(float(atom.text) for atom in product if atom not in factors)
    return Term(":".join(f"`{name}`" if ":" in name else name for name in names), tuple(factors.values()), constant)


def _kind_of(atom: Atom, scope: Scope) -> Kind | None:
    """Tell what an atom holds, as far as that is known before it is computed."""
    if atom.kind == "number" or _is_special(atom):
        return None
    factor = _factor(atom, scope)
    if isinstance(factor.node, Column):
        return scope[factor.node.name]
    function = factor.node.function if isinstance(factor.node, Call) else None
    return "label" if function in ("C", "cut") else "truth" if function in TRUTH_VALUED else "number"


def _warn_of_bare_truths(products: Sequence[Product], scope: Scope) -> None:
    """Warn where R, which takes a truth value as a factor, would give one a column for each value."""
    present = {frozenset(product) for product in products}
    kind_of = cache(partial(_kind_of, scope=scope))
    factors = [product for product in products if len(product) == 1 and kind_of(product[0]) in ("truth", "label")]
    for product in products:
        for atom in product:
            if len(product) > 1:
                bare = frozenset(product) - {atom} not in present
            else:  # Without an intercept, the first factor has a column for each level.
                bare = frozenset([ONE]) not in present and [product] == factors[:1]
            if bare and kind_of(atom) == "truth":
                warn(
                    f"In {':'.join(part.code for part in product)}, {atom.code} counts as 0 or 1, so the term is zero"
                    f" where it is false. For an effect at each of its values, as in R, write C({atom.code}). To keep"
                    f" this meaning, write as.numeric({atom.code}).",
                    DataWarning,
                )
