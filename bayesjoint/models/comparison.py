"""Comparing fits of the same rows."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesjoint.arrays import Integers
from bayesjoint.errors import ConvergenceWarning, InputError, check_count, collected, listing, warn
from bayesjoint.results.fit import Fit


def compare(
    fits: Mapping[Any, Fit] | Sequence[Fit],
    *,
    folds: int | None = 5,
    random_seed: int = 0,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Compare fits of the same outcomes on the same rows.

    Parameters
    ----------
    fits : dict or sequence of fits
        Results of ``fit()``, of any model class. For posteriors, use ``arviz.compare``.
    folds : int or None
        The number of folds for cross-validation, or None for none. Each fold is predicted from a refit to
        the others, which keeps the bases and chooses the smoothing parameters anew.
    random_seed : int
        The seed of the folds, which are the same for all fits.
    executor : concurrent.futures.Executor, optional
        Where to run the refits.

    Returns
    -------
    DataFrame
        ``loglik``, ``edf``, ``aic``, ``delta_aic``, ``bic``, ``cv_loglik`` (higher is better) and
        ``converged``, the lowest AIC first. ``vuong`` and ``vuong_p_value`` test each fit against that first one
        (Vuong 1989, with AIC's correction): below -1.96 it is significantly worse. The test is for models that are
        not nested, such as two copulas, and is left out unless the rows are independent.
    """
    named = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits if isinstance(fits, Sequence) else [fits]))
    check_comparable(named)
    index = pd.Index(list(named))
    columns = {name: [getattr(fit, name) for fit in named.values()] for name in ("loglik", "edf", "aic", "bic")}
    table = pd.DataFrame(columns, index.rename("model") if index.nlevels == 1 else index)
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    if folds is not None:
        table["cv_loglik"] = _cross_validate(named, folds, random_seed, executor)
    if all(fit.model.independent_rows for fit in named.values()):
        best = list(named.values())[int(np.argmin(table["aic"]))]
        table["vuong"] = [_vuong(fit, best) for fit in named.values()]
        table["vuong_p_value"] = 2 * ndtr(-abs(table["vuong"]))
    return table.assign(converged=[fit.converged for fit in named.values()]).sort_values("aic", kind="stable")


def _vuong(fit: Fit, best: Fit) -> float:
    weights = fit.model.rows.weights
    gaps = (fit.model.pointwise(fit._mode[None]) - best.model.pointwise(best._mode[None]))[0] / weights
    spread = np.sqrt(weights @ (gaps - np.average(gaps, weights=weights)) ** 2)
    return float((best.aic - fit.aic) / 2 / spread) if spread > 1e-6 else np.nan


def check_comparable(fits: Mapping[Any, Any]) -> None:
    """Raise unless the fits' likelihoods are of the same data."""
    if not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError("give results of fit(), in a dict or a list. For posteriors, use arviz.compare.")
    for fit in fits.values():
        fit.model.rows.require_in_memory("a comparison")
        if np.isnan(fit.loglik):
            raise InputError("a composite-likelihood fit has no AIC. Compare models of at most three equations.")
    (first_name, first), *others = fits.items()
    wanted = first.model.modelled()
    for name, fit in others:
        found, pair = fit.model.modelled(), f"{first_name!r} and {name!r}"
        if set(found) != set(wanted):
            raise InputError(
                f"{pair} model different outcomes ({listing(wanted)} against {listing(found)}), so their likelihoods"
                " cannot be compared."
            )
        same_rows = np.array_equal(found[list(wanted)].to_numpy(float), wanted.to_numpy(float), equal_nan=True)
        if not same_rows or not np.array_equal(fit.model.rows.weights, first.model.rows.weights):
            raise InputError(
                f"{pair} were fitted to different rows, outcomes or weights ({first.n_obs:,} and {fit.n_obs:,} rows)."
                " Fit both to one table, after dropping the rows that either lacks."
            )


def _cross_validate(fits: Mapping[Any, Any], folds: int, seed: int, executor: Executor | None) -> list[float]:
    units = len(next(iter(fits.values())).model.observed.values)
    check_count("folds", folds, 2)
    if folds > units:
        raise InputError(f"folds={folds} is above the {units:,} units of observation.")
    fold = np.random.default_rng(seed).permutation(units) % folds
    jobs = [(fit.model, fit._options, np.flatnonzero(fold != k)) for fit in fits.values() for k in range(folds)]
    found = list((executor.map if executor else map)(_held_out, *zip(*jobs, strict=True)))
    values, converged = np.reshape(found, (len(fits), folds, 2)).transpose(2, 0, 1)
    if doubtful := [name for name, done in zip(fits, converged.all(axis=1), strict=True) if not done]:
        warn(
            f"Some folds' refits of {listing(doubtful)} did not converge, as when a rare level has no events left,"
            " so their cv_loglik is unreliable. Use more folds, or merge rare levels.",
            ConvergenceWarning,
        )
    return list(values.sum(axis=1))


def _held_out(model: Any, options: dict[str, Any], training: Integers) -> tuple[float, bool]:
    """Refit to some units. Give the log-likelihood of the others, and whether the refit converged."""
    with collected():
        fit = model.subset(training).fit(**options)
    return model.held_out_loglik(fit), fit.converged
