"""Reading the arguments of ``s()`` and ``te()``."""

import ast
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from bayesjoint.errors import InputError, check_choice, check_count
from bayesjoint.terms.expressions import Expression, Syntax

SMOOTHS = ("s", "te")
BASES = ("tp", "cr", "ps", "re", "mrf")


@dataclass(frozen=True, eq=False)
class SmoothCall:
    """The arguments of one ``s()`` or ``te()``. Sizes and orders have an entry for each margin."""

    function: str
    covariates: tuple[Expression, ...]
    by: Expression | None
    bases: tuple[str, ...]
    sizes: tuple[int | None, ...]
    orders: tuple[Any, ...]
    #: Whether the formula also has this smooth without ``by=``.
    beside_plain: bool = False

    @property
    def label(self) -> str:
        """The term's name in tables, which leaves out the basis options."""
        arguments = [covariate.text for covariate in self.covariates] + ([f"by={self.by.text}"] if self.by else [])
        return f"{self.function}({', '.join(arguments)})"

    @property
    def columns(self) -> list[str]:
        """The columns that the term reads."""
        return [name for part in (*self.covariates, self.by) if part for name in part.columns]

    @property
    def basis_key(self) -> tuple[Any, ...]:
        """What determines the basis on given rows."""
        return (
            self.function,
            *(covariate.text for covariate in self.covariates),
            self.bases,
            self.sizes,
            self.orders,
        )


def read_smooth_call(syntax: Syntax, call: ast.Call, known: Collection[str]) -> SmoothCall:
    """Check a call and keep its arguments."""
    function = str(syntax.name(call.func))
    covariates = tuple(Expression.of(syntax, argument, known) for argument in call.args)
    if not covariates or len({covariate.text for covariate in covariates}) < len(covariates):
        raise InputError("name one or more different covariates.")
    by, options = None, {"bs": "cr" if function == "te" else "tp", "k": None, "m": None}
    for keyword in call.keywords:
        check_choice("option", keyword.arg, ("bs", "k", "m", "by"))
        if keyword.arg == "by":
            by = Expression.of(syntax, keyword.value, known)
            continue
        try:
            options[str(keyword.arg)] = ast.literal_eval(keyword.value)
        except ValueError:
            raise InputError(f"{keyword.arg} must be written out, as in bs='cr', k=10 or m=2.") from None
    margins = len(covariates) if function == "te" else 1
    bases, sizes, orders = (_for_margins(name, options[name], margins, function) for name in ("bs", "k", "m"))
    for basis, size in zip(bases, sizes, strict=True):
        check_choice("basis", basis, BASES[:3] if function == "te" else BASES)
        if size is not None:
            check_count("k", size, 2)
    if function == "s" and len(covariates) > 1 and bases != ("tp",):
        raise InputError(f"bs={bases[0]!r} takes one covariate. Use te() or by= for more.")
    return SmoothCall(function, covariates, by, bases, sizes, orders)


def with_plain_marked(calls: Sequence[SmoothCall]) -> tuple[SmoothCall, ...]:
    """Mark each ``by=`` smooth whose plain version is among the calls."""
    plain = {call.label for call in calls if call.by is None}
    return tuple(
        replace(call, beside_plain=True) if call.by and replace(call, by=None).label in plain else call
        for call in calls
    )


def _for_margins(name: str, value: Any, margins: int, function: str) -> tuple[Any, ...]:
    if not isinstance(value, list | tuple):
        return (value,) * margins
    if function == "s":
        return (tuple(value),)
    if len(value) != margins:
        raise InputError(f"{name} needs one value, or one for each of the {margins} covariates.")
    return tuple(tuple(entry) if isinstance(entry, list) else entry for entry in value)
