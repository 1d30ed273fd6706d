"""What a formula meant in release 89d6d4f, where formulaic expanded it and Python evaluated it."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.data.columns import has_long_integers, in_single_precision, is_numeric
from bayesjoint.errors import collected
from bayesjoint.terms import nodes
from bayesjoint.terms.algebra import PARSER, Atom, Product, expand
from bayesjoint.terms.expressions import Expression
from bayesjoint.terms.formula import RightSide, right_side_of
from bayesjoint.terms.nodes import Call, Column, Node
from bayesjoint.terms.operations import COMPARISONS, NUMPY_FUNCTIONS, TRUTH_VALUED
from bayesjoint.terms.transforms import TRANSFORMS

_KINDS = {"lookup": "name", "python": "code", "literal": "number"}


@dataclass(frozen=True)
class _Unweighted(Expression):
    """An expression whose transforms take no notice of weights, and may take their constants from another's."""

    lender: Expression | None = None
    #: Receives what was learned.
    results: list[Expression] = field(default_factory=list)

    def learned(self, frame: pd.DataFrame, weights: Floats) -> Expression:  # type: ignore[override]
        node = nodes.learned((self.lender or self).node, frame, np.ones(len(frame)))
        names = dict(zip((self.lender or self).columns, self.columns, strict=True))
        own = nodes.rewritten(node, lambda part: Column(names[part.name]) if isinstance(part, Column) else part)
        self.results.append(Expression(self.text, own))
        return self.results[-1]


class ReleasedFormulas(dict[str, RightSide]):
    """Reads each right-hand side that a model asks for under the released rules, and notes where they were wrong.

    Transforms of backticked names that differ only in punctuation shared the constants of whichever came first, which
    was left to chance. ``lenders`` says which to try, and ``collisions`` lists the choices that were met.
    """

    def __init__(self, table: pd.DataFrame, weights: str | None, lenders: Mapping[str, int]) -> None:
        self._table = table
        self._lenders = lenders
        self._weighted = weights is not None and bool((table[weights].dropna() != 1).any())
        self.collisions: dict[str, int] = {}
        self.faults: list[str] = []

    def __missing__(self, text: str) -> RightSide:
        terms = PARSER.get_terms(text).root
        products = [tuple(Atom(f.expr, _KINDS[f.eval_method.value]) for f in t.factors) for t in terms]  # type: ignore[arg-type]
        self.faults += self._lost_terms(text, products)
        formula = right_side_of(text, products, self._table.columns).mapped(self._computed)
        lenders = self._shared_constants(formula)
        formula = formula.mapped(lambda expression: self._learning(expression, lenders.get(expression.text)))
        for call in formula.smooths:
            if call.beside_plain and call.by and _is_ordered(call.by.node, self._table):
                self.faults.append(f"{call.label} has a curve for every level, not differences from the first")
        self[text] = replace(formula, smooths=tuple(replace(call, beside_plain=False) for call in formula.smooths))
        return self[text]

    def resolved(self) -> dict[str, RightSide]:
        """Give the right-hand sides as records, with the constants that today's rules would learn otherwise."""

        def plain(expression: Expression) -> Expression:
            learned = expression.results if isinstance(expression, _Unweighted) else []
            return learned[0] if learned else Expression(expression.text, expression.node)

        return {text: formula.mapped(plain) for text, formula in self.items()}

    def _lost_terms(self, text: str, products: list[Product]) -> Iterator[str]:
        def is_number(atom: Atom) -> bool:
            if atom.kind == "name":
                return atom.text in self._table and is_numeric(self._table[atom.text])
            return atom.kind == "code" and not atom.text.startswith("C(")

        with collected():
            today = {atom for product in expand(text, is_number) for atom in product}
        for atom in sorted(today - {atom for product in products for atom in product}):
            if atom.is_offset:
                yield f"the subtracted {atom.text.removeprefix('-')} was left out"
            elif atom.text.startswith("I(") and "**" in atom.text:
                yield f"the bare square or power {atom.text[2:-1]} was read as its base alone"

    def _computed(self, expression: Expression) -> Expression:
        """Rewrite an expression to compute what Python and NumPy did."""
        if isinstance(expression.node, Column):
            return expression

        def rule(node: Node) -> Node:
            match node:
                case Column(name) if has_long_integers(self._table[name]):
                    self.faults.append(f"{expression.text} rounded the long numbers in {name!r}")
                    return Call("as.numeric", (node,))
                case Call("add", sides) if all(map(_is_truth, sides)):
                    self.faults.append(f"{expression.text} took the sum of comparisons as 'or'")
                    return Call("or", sides)
                case Call("lt" | "le" | "gt" | "ge", sides) if any(_is_ordered(side, self._table) for side in sides):
                    self.faults.append(f"predictions ordered the levels in {expression.text} by the alphabet")
                case Call(function, sides) if function in COMPARISONS and any(map(in_single_precision, sides)):
                    stored = list(filter(None, map(in_single_precision, sides)))
                    if self._table[list(nodes.columns_of(node))].isin(stored).any(axis=None):
                        self.faults.append(f"{expression.text} misplaced the single-precision values at its limit")
                    computed = (Call("as.numeric", (side,)) if isinstance(side, float) else side for side in sides)
                    return Call(function, tuple(computed))
                case Call("eq" | "ne", (Column(name) as column, int() | float() | str() as value)):
                    if isinstance(value, str) != (
                        pd.api.types.infer_dtype(self._table[name].astype(object)) == "string"
                    ):
                        self.faults.append(f"{expression.text} compared text with a number, which never match")
                        return Call("ne" if node.function == "eq" else "eq", (column, column))
                case Call(function, (truth,)) if function in NUMPY_FUNCTIONS and _is_truth(truth):
                    with np.errstate(all="ignore"):  # NumPy computed these in half precision.
                        return Call("where", (truth, *getattr(np, function)(np.array([True, False])).tolist()))
            return node

        return replace(expression, node=nodes.rewritten(expression.node, rule))

    def _shared_constants(self, formula: RightSide) -> dict[str, Expression]:
        """Give each parametric factor that shared its constants the one that they came from."""
        alike: dict[str, dict[str, Expression]] = defaultdict(dict)
        for factor in (factor for term in formula.parametric for factor in term.factors if _learning_calls(factor)):
            alike[re.sub("`([^`]*)`", lambda name: _python_name(name[1]), factor.text)][factor.text] = factor
        lenders: dict[str, Expression] = {}
        for key, factors in alike.items():
            if len(factors) > 1 and not any(self._has_taken_name(factor) for factor in factors.values()):
                self.collisions[key] = len(factors)
                lender = list(factors.values())[self._lenders.get(key, 0)]
                lenders |= dict.fromkeys(factors, lender)
                self.faults += [
                    f"{text} took the constants of {lender.text}" for text in factors if text != lender.text
                ]
        return lenders

    def _has_taken_name(self, expression: Expression) -> bool:
        return any(_python_name(name) != name and _python_name(name) in self._table for name in expression.columns)

    def _learning(self, expression: Expression, lender: Expression | None) -> Expression:
        if not (calls := _learning_calls(expression)):
            return expression
        if any(calls.count(call) > 1 for call in calls) or self._has_taken_name(expression):
            self.faults.append(f"predictions took the constants in {expression.text} anew for each table")
        if self._weighted:
            self.faults.append(f"{expression.text} took its constants without the weights")
        return _Unweighted(expression.text, expression.node, lender) if self._weighted or lender else expression


def _python_name(name: str) -> str:
    return re.sub(r"^(?=\d)|\W", "_", name)


def _learning_calls(expression: Expression) -> list[Call]:
    calls = (node for node in nodes.walk(expression.node) if isinstance(node, Call))
    return [call for call in calls if call.function in TRANSFORMS and not call.options.get("raw")]


def _is_ordered(node: Node, table: pd.DataFrame) -> bool:
    return isinstance(node, Column) and bool(getattr(table[node.name].dtype, "ordered", False))


def _is_truth(node: Node) -> bool:
    """Tell whether NumPy held a node's values as booleans."""
    match node:
        case Call("multiply" | "minimum" | "maximum", sides) | Call("where", (_, *sides)):
            return all(map(_is_truth, sides))
        case Call(function):
            return function in TRUTH_VALUED
    return isinstance(node, bool)
