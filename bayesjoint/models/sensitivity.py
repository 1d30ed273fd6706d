"""How much a conclusion owes to the priors."""

from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import pandas as pd

from bayesjoint.errors import ConvergenceWarning, DataWarning, InputError, check_choice, collected, located, warn
from bayesjoint.models.base import AnyModel
from bayesjoint.models.result import Result
from bayesjoint.parameters.choices import Priors, flatten
from bayesjoint.progress import counted, shown
from bayesjoint.reports.tables import STATISTICS
from bayesjoint.specifications.base import Specification

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12

#: Takes a fit or a posterior of whichever class the model has.
type Quantity = Callable[[Any], pd.Series | pd.DataFrame]


class Sensitivity(NamedTuple):
    """A quantity under several priors.

    Attributes
    ----------
    table : DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper`` by (quantity, prior); the ``shift`` from the first prior's
        estimate, in its standard errors; and whether that refit ``converged``.
    figure : matplotlib.figure.Figure
        The intervals, with a panel for each of the first twelve quantities.
    """

    table: pd.DataFrame
    figure: "Figure"


@shown("Refitting under each prior")
def prior_sensitivity[Name: Hashable](
    model: AnyModel,
    priors: Mapping[Name, Priors],
    quantity: str | Quantity,
    *,
    method: Literal["fit", "sample"] = "fit",
    executor: Executor | None = None,
    **options: object,
) -> Sensitivity:
    """Refit a model under alternative priors, and show how a quantity moves.

    Parameters
    ----------
    model : model
        Of any class.
    priors : dict
        The alternatives by name, such as ``{"default": {}, "tight": {"correlation": "lkj(8)"}}``. Each is added
        to the model's own ``priors``. One for the correlations takes the place of ``correlation_prior``.
    quantity : str or callable
        A coefficient as ``"equation: term"``, or a function from a result to one of its tables or a row of
        one, such as ``lambda result: result.ate("d", "y")``.
    method : {"fit", "sample"}
        Whether to refit by the mode or by NUTS.
    executor : concurrent.futures.Executor, optional
        Where to run the refits. ``quantity`` runs in this process.
    **options
        Passed to that method.

    Returns
    -------
    Sensitivity
        A named tuple of the ``table`` and the ``figure``.

    Examples
    --------
    >>> import bayesjoint as bj
    >>> model = bj.JointBinary("preterm ~ smoker + age", bj.datasets.load("births"))
    >>> priors = {"flat": {}, "sceptical": {"smoker": "normal(0, 0.1)"}}
    >>> bj.prior_sensitivity(model, priors, "preterm: smoker").table["estimate"].round(2).tolist()
    [0.14, 0.06]
    """
    check_choice("method", method, ("fit", "sample"))
    if not isinstance(priors, Mapping) or not priors or not all(isinstance(p, Mapping) for p in priors.values()):
        raise InputError(
            "priors must name each alternative, as in {'default': {}, 'tight': {'sd': 'half_normal(0.1)'}}."
        )
    models = []
    for name, alternative in priors.items():
        with located(f"Alternative {name!r}"):
            models.append(_under(model, flatten(alternative, "priors")))
    options = {"progressbar": False} | options if method == "sample" else options
    refits = (executor.map if executor else map)(partial(_refit, method, options), models)
    tables = {}
    doubts = []
    for name, (result, messages) in zip(priors, counted(refits, len(models), "refits"), strict=True):
        doubts += messages
        for problem in result.problems:
            warn(f"Under the prior {name!r}: {problem}", ConvergenceWarning)
        tables[name] = _evaluate(quantity, result).assign(converged=result._converged)
    for doubt in dict.fromkeys(doubts):
        warn(doubt, DataWarning)
    first = next(iter(tables.values()))
    for table in tables.values():
        table.insert(4, "shift", (table["estimate"] - first["estimate"]) / first["se"])
    table = pd.concat(tables, names=["prior", "quantity"]).swaplevel().loc[first.index]
    return Sensitivity(table, _plot(table))


def _under(model: AnyModel, alternative: dict[str, object]) -> AnyModel:
    arguments = model._specification.source.arguments
    priors = flatten(arguments["priors"] or {}, "priors") | alternative
    if "correlation" in alternative and "correlation_prior" in arguments:
        return model.rebuilt(priors=priors, correlation_prior=None)
    return model.rebuilt(priors=priors)


def _refit(method: str, options: dict[str, object], model: AnyModel) -> tuple[Result[Specification], list[str]]:
    """Give a result and its warnings about the data. The caller reports those, and the result's problems."""
    with collected(), collected(DataWarning) as messages:
        return getattr(model, method)(**options), messages


def _evaluate(quantity: str | Quantity, result: Result[Specification]) -> pd.DataFrame:
    found = result.coefficients() if isinstance(quantity, str) else quantity(result)
    table = found.to_frame().T if isinstance(found, pd.Series) else found
    if not isinstance(table, pd.DataFrame) or not set(STATISTICS) <= set(table):
        raise InputError(f"quantity must return a table, or a row of one, with {', '.join(STATISTICS)}.")
    labels = [": ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in table.index]
    if isinstance(quantity, str):
        check_choice("coefficient", quantity, labels)
    return table[STATISTICS].set_axis(labels).loc[[quantity] if isinstance(quantity, str) else labels].astype(float)


def _plot(table: pd.DataFrame) -> "Figure":
    from bayesjoint.reports.plots import style

    quantities = list(table.groupby("quantity", sort=False))[:_MOST_PANELS]
    with style.panels(len(quantities)) as (figure, panels):
        for axes, (name, rows) in zip(panels, quantities, strict=True):
            labels = [f"{prior}{'' if done else ' (not converged)'}" for (_, prior), done in rows["converged"].items()]
            style.forest(axes, rows.set_axis(labels), rows["estimate"].iloc[0], "estimate")
            axes.set_title(name)
    return figure
