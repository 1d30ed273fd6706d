"""Reading a formula: formulaic's algebra of terms, plus ``s()``, ``te()`` and ``offset()``."""

import ast
from collections.abc import Collection
from dataclasses import dataclass

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term

from bayesjoint.data.columns import unknown_column
from bayesjoint.errors import InputError, located
from bayesjoint.terms.expressions import Expression, Syntax
from bayesjoint.terms.smooth_call import SMOOTHS, SmoothCall, read_smooth_call, with_plain_marked

MOST_DEPTH, MOST_CHARACTERS = 20, 20_000
_PARSER = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.NONE)


@dataclass(frozen=True, eq=False)
class RightSide:
    """The terms of one additive predictor."""

    text: str
    parametric: tuple[Term, ...]
    parametric_columns: tuple[str, ...]
    smooths: tuple[SmoothCall, ...]
    offsets: tuple[Expression, ...]

    @property
    def labels(self) -> list[str]:
        """The names of the terms, with "1" for the intercept."""
        return [str(term) for term in self.parametric] + [call.label for call in self.smooths]

    @property
    def columns(self) -> list[str]:
        """The columns that any term reads."""
        others = [name for part in (*self.smooths, *self.offsets) for name in part.columns]  # type: ignore[attr-defined]
        return list(dict.fromkeys([*self.parametric_columns, *others]))


def split_top_level(text: str, separator: str) -> list[str]:
    """Split at a character wherever it is outside brackets and quotes."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"the formula has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}.")
    parts, depth, quote = [""], 0, ""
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
        if "(" in response:
            raise InputError(f"the response {response!r} must be a column. Compute it first.")
        raise unknown_column(response, known)
    return response, sides[1]


def parse_right_side(text: str, known: Collection[str]) -> RightSide:
    """Read a right-hand side, with or without a leading ``~``, and check the columns that it names."""
    if not isinstance(text, str) or len(split_top_level(text := text.strip().removeprefix("~"), "~")) > 1:
        raise InputError(f"expected a right-hand side such as '~ x + s(z)', not {text!r}.")
    parametric, columns, smooths, offsets = [], [], [], []
    for term in _terms(text, known):
        calls = [_special_call(factor) for factor in term.factors]
        if not any(calls):
            factors = [_checked_factor(factor, known) for factor in term.factors]
            parametric.append(Term(factor for factor, _ in factors))
            columns += [name for _, names in factors for name in names]
            continue
        if len(calls) > 1 or calls[0] is None:
            raise InputError(f"{term} multiplies a smooth or an offset. Write s(x, by=z) or te(x, z) instead.")
        syntax, call = calls[0]
        with located(syntax.text(call)):
            if syntax.name(call.func) != "offset":
                smooths.append(read_smooth_call(syntax, call, known))
            elif len(call.args) == 1 and not call.keywords:
                offsets.append(Expression.of(syntax, call.args[0], known))
            else:
                raise InputError("an offset takes one argument.")
    labels = [smooth.label for smooth in smooths]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"{repeated[0]} appears twice. Keep one.")
    parametric.sort(key=lambda term: term.degree)
    return RightSide(
        text.strip(), tuple(parametric), tuple(dict.fromkeys(columns)), with_plain_marked(smooths), tuple(offsets)
    )


def _terms(text: str, known: Collection[str]) -> list[Term]:
    if not text.strip():
        raise InputError("the right-hand side is empty. Write 1 for an intercept alone.")
    try:
        return list(_PARSER.get_terms(text).root)
    except (RecursionError, MemoryError):
        raise InputError(f"{text[:40]!r}... is nested too deep. Flatten it.") from None
    except (FormulaicError, SyntaxError, ValueError) as error:
        hint = "".join(f" Write `{name}` in backticks." for name in known if not name.isidentifier() and name in text)
        if "|" in text:
            hint = " Group effects such as (1 | g) need Multilevel, or write s(g, bs='re')."
        raise InputError(f"cannot read {text.strip()!r}: {str(error).splitlines()[0].rstrip('.')}.{hint}") from None


def _special_call(factor: Factor) -> tuple[Syntax, ast.Call] | None:
    if factor.eval_method is Factor.EvalMethod.PYTHON:
        syntax = Syntax(factor.expr)
        if isinstance(syntax.tree, ast.Call) and syntax.name(syntax.tree.func) in (*SMOOTHS, "offset"):
            return syntax, syntax.tree
    return None


def _checked_factor(factor: Factor, known: Collection[str]) -> tuple[Factor, list[str]]:
    if factor.eval_method is Factor.EvalMethod.LITERAL:
        return factor, []
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        if factor.expr not in known:
            raise unknown_column(factor.expr, known)
        return factor, [factor.expr]
    syntax = Syntax(factor.expr)
    columns = syntax.check(syntax.tree, known)
    if any("." in name for name in columns):
        factor = Factor(syntax.runnable(syntax.tree, known), eval_method="python")
    return factor, columns
