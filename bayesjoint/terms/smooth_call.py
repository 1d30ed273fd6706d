"""Reading the arguments of ``s()``, ``te()`` and ``ti()``."""

import ast
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

from bayesjoint.errors import InputError, check_choice, check_count, check_positive
from bayesjoint.terms.expressions import CONSTANTS, Expression
from bayesjoint.terms.syntax import Syntax

type Function = Literal["s", "te", "ti"]
type Spline = Literal["tp", "cr", "ps", "cc"]

SMOOTHS: tuple[Function, ...] = get_args(Function.__value__)
SPLINES: tuple[Spline, ...] = get_args(Spline.__value__)
BASES = (*SPLINES, "re", "fs", "mrf")
_OPTIONS = ("bs", "k", "m", "by", "period", "xt")

#: What to write in place of mgcv's other options and bases.
_OTHER_OPTIONS = {
    "fx": "For an unpenalized spline write ns(x, df=4), or give this term a tiny value in fit(smoothing={...}).",
    "sp": "Fix smoothing parameters with fit(smoothing={...}), whose values are not on mgcv's scale.",
    "id": "For curves by level that share their smoothing parameters, write s(x, g, bs='fs').",
    "knots": "Knots follow from k. For the length of a cycle, write s(month, bs='cc', period=12).",
    "pc": "A smooth sums to zero. Subtract its value at the point from smooth_effect().",
    "d": "Each margin has one covariate. Leave d out.",
}
_OTHER_BASES = {
    "ts": "Use bs='tp', which shrinks to a straight line, and compare() with the model that lacks the term.",
    "cs": "Use bs='cr', which shrinks to a straight line, and compare() with the model that lacks the term.",
    "cp": "Use bs='cc' for a cyclic spline.",
    "bs": "Use bs='ps' for B-splines.",
    "ad": "Use bs='ps' with a larger k, or transform the covariate.",
    "ds": "Use bs='tp'.",
    "gp": "Use bs='tp'.",
    "sos": "Project the coordinates and use bs='tp'.",
    "sz": "Use bs='fs', or by= an ordered factor beside the plain smooth.",
}


@dataclass(frozen=True, eq=False)
class SmoothCall:
    """The arguments of one smooth. Bases, sizes, orders and periods have an entry for each margin."""

    function: Function
    covariates: tuple[Expression, ...]
    by: Expression | None
    bases: tuple[Spline | Literal["re", "fs", "mrf"], ...]
    sizes: tuple[int | None, ...]
    orders: tuple[int | tuple[int, int] | None, ...]
    periods: tuple[float | None, ...]
    #: The basis of each level's curve in a factor smooth.
    curve: Spline | None = None
    #: Whether the formula also has this smooth without ``by=``.
    beside_plain: bool = False

    @property
    def label(self) -> str:
        """The term's name in tables, which leaves out the basis options."""
        arguments = [covariate.text for covariate in self.covariates] + ([f"by={self.by.text}"] if self.by else [])
        return f"{self.function}({', '.join(arguments)})"

    @property
    def basis_key(self) -> Hashable:
        """What determines the basis on given rows."""
        names = tuple(covariate.text for covariate in self.covariates)
        return self.function, names, self.bases, self.sizes, self.orders, self.periods, self.curve


def smooth_function(syntax: Syntax) -> Function | None:
    """Name the kind of smooth that a term is, if it is one."""
    name = syntax.name(syntax.tree.func) if isinstance(syntax.tree, ast.Call) else None
    return next((function for function in SMOOTHS if function == name), None)


def read_smooth_call(function: Function, syntax: Syntax, call: ast.Call, known: Collection[str]) -> SmoothCall:
    """Check a call and keep its arguments."""
    covariates = tuple(Expression.of(syntax, argument, known) for argument in call.args)
    if not covariates or len({covariate.text for covariate in covariates}) < len(covariates):
        raise InputError("name one or more different covariates.")
    nodes = {str(keyword.arg): keyword.value for keyword in call.keywords}
    by = Expression.of(syntax, nodes.pop("by"), known) if "by" in nodes else None
    options = _read_options(syntax, nodes)
    options.setdefault("bs", "tp" if function == "s" else "cr")
    margins = None if function == "s" else len(covariates)
    bases, sizes, orders, periods = (
        _for_margins(name, options.get(name), margins) for name in ("bs", "k", "m", "period")
    )
    sizes = tuple(None if size == -1 else size for size in sizes)  # mgcv's way to ask for the default.
    for basis, size in zip(bases, sizes, strict=True):
        if basis in _OTHER_BASES:
            raise InputError(f"bs={basis!r} is not available. {_OTHER_BASES[basis]}")
        if basis == "re" and function != "s":
            raise InputError("a margin must be a spline. For a random curve by level, write s(x, g, bs='fs').")
        check_choice("basis", basis, BASES if function == "s" else SPLINES)
        if size is not None:
            check_count("k", size, 2)
    curve: Any = options.get("xt")
    if bases == ("fs",):
        curve = curve or "tp"
        check_choice("basis in xt", curve, SPLINES)
        if len(covariates) != 2:
            raise InputError("bs='fs' takes one covariate and one factor, as in s(x, g, bs='fs').")
    elif curve is not None:
        raise InputError("xt only names the basis of bs='fs', as in xt='cr'. A map goes in neighbors=.")
    elif len(covariates) > len(bases) and bases[0] not in ("tp", "re"):
        raise InputError(f"bs={bases[0]!r} takes one covariate. Use te() or by= for more.")
    periods = _cyclic_periods((curve,) if curve else bases, periods)
    return SmoothCall(function, covariates, by, bases, sizes, orders, periods, curve)


def with_plain_marked(calls: Sequence[SmoothCall]) -> tuple[SmoothCall, ...]:
    """Mark each ``by=`` smooth whose plain version is among the calls."""
    plain = {call.label for call in calls if call.by is None}
    return tuple(
        replace(call, beside_plain=True) if call.by and replace(call, by=None).label in plain else call
        for call in calls
    )


def _read_options(syntax: Syntax, nodes: dict[str, ast.expr]) -> dict[str, Any]:
    options = {}
    for name, node in nodes.items():
        if name == "fx":
            fixed = _literal(syntax, node, name)
            if set(fixed if isinstance(fixed, tuple) else [fixed]) <= {False}:
                continue
        if name in _OTHER_OPTIONS:
            raise InputError(f"{name}={syntax.text(node)} is not available. {_OTHER_OPTIONS[name]}")
        check_choice("option", name, _OPTIONS)
        options[name] = _literal(syntax, node, name)
    return options


def _literal(syntax: Syntax, node: ast.expr, option: str) -> object:
    """Read a constant, or a vector in Python's notation or R's as a tuple. A vector of one entry is that entry."""
    entries = node.elts if isinstance(node, ast.List | ast.Tuple) else []
    if isinstance(node, ast.Call) and syntax.name(node.func) in ("c", "list"):
        entries = node.args + [keyword.value for keyword in node.keywords]
    if values := tuple(_literal(syntax, entry, option) for entry in entries):
        return values if len(values) > 1 else values[0]
    if (name := syntax.name(node)) in CONSTANTS:
        return CONSTANTS[name]
    try:
        value = ast.literal_eval(node)
        hash(value)
    except (ValueError, TypeError):
        raise InputError(f"{option} must be written out, as in bs='cr', k=10 or m=2.") from None
    return value


def _for_margins(name: str, value: object, margins: int | None) -> tuple[Any, ...]:
    if margins is None or not isinstance(value, tuple):
        return (value,) * (margins or 1)
    if len(value) != margins:
        raise InputError(f"{name} needs one value, or one for each of the {margins} covariates.")
    return value


def _cyclic_periods(bases: tuple[str, ...], periods: tuple[float | None, ...]) -> tuple[float | None, ...]:
    """Check the periods. One value for all margins is meant for the cyclic ones."""
    if "cc" in bases and len(set(periods)) == 1:
        periods = tuple(periods[0] if basis == "cc" else None for basis in bases)
    for basis, period in zip(bases, periods, strict=True):
        if period is not None:
            check_positive("period", period)
            if basis != "cc":
                raise InputError(f"only bs='cc' has a period, and this basis is {basis!r}. Use 'cc' or leave it out.")
    return periods
