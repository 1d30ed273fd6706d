"""What a report says, as numbers that do not depend on how the data were handed over."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.collections import PatchCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import StepPatch
from scipy import stats

from tests.crossed.calls import LEVEL, MANY

FROM_DRAWS = ("se", "lower", "upper", "drawn loglik", "posterior_predictive")
BY_ROW = ("predict", "residuals", "simulate")


def read(found, report, study):
    """Give a vector of numbers for each statistic or other column."""
    if "id" in study.table and report.name in BY_ROW:
        found = _by_person(found, report, study)
    if report.name == "marginal_effects":
        found = _in_original_units(found, study)
    if report.name == "simulate" and "subject" in found:
        found = found.assign(
            **{name: found[name] - origin for name, (origin, _) in study.scales.items() if name in found}
        )
    # A penalty that removes its term may be any huge number, so compare the standard deviation that it stands for.
    numbers = _columns(found)
    if study.has_design and isinstance(found, xr.DataTree):  # ArviZ then gets each row once, whatever its weight.
        return {name: numbers[name] for name in numbers.keys() & {"drawn loglik"}}
    return {name: values**-0.5 if "smoothing_parameter" in name else values for name, values in numbers.items()}


def _by_person(found, report, study):
    """Check that the labels are those of the rows, and put each person once and in order."""
    given = report.filled_in(study)[0]
    rows = given[0] if given and isinstance(given[0], pd.DataFrame) else study.fitted_rows
    assert found.index.equals(rows.index), "the index is not that of the rows"
    if MANY in report.arguments:
        return found.astype(float).groupby(rows["id"].to_numpy()).mean().add_prefix("simulated ")
    return found.iloc[np.unique(rows["id"], return_index=True)[1]]


def _in_original_units(found, study):
    covariates = found.index.get_level_values("covariate")
    return found.mul([study.scales.get(name, (0, 1))[1] for name in covariates], axis=0)


def _columns(found):
    match found:
        case pd.DataFrame():
            names, values = np.array([str(name) for name in found.columns.get_level_values(-1)]), found.to_numpy()
            return {name: _flat(values[:, names == name]) for name in dict.fromkeys(names.tolist())}
        case pd.Series() if {"estimate", "p_value"} & set(found.index):
            return _columns(found.to_frame().T)
        case xr.DataArray():
            return _columns(summarized(found))
        case xr.DataTree():
            return _exported(found)
        case Figure():
            return drawn(found)
        case list():
            return {"length": np.array([len(found)])}
        case None:
            return {}
    if hasattr(found, "summary"):  # Another result.
        return _columns(found.cross_correlations() if hasattr(found, "cross_correlations") else found.loglik)
    if hasattr(found, "tables"):
        assert max(map(len, str(found).splitlines())) <= 100
        # A Dask table has no naive model.
        tables = {
            title: table.drop("naive", level=1, errors="ignore") if title == "effects" else table
            for title, table in found.tables.items()
        }
        return {f"{title} {name}": v for title, table in tables.items() for name, v in _columns(table).items()}
    return {getattr(found, "name", None) or "value": _flat(found)}


def _flat(values):
    """Flatten numbers, among which a tensor product's smoothing parameters are a tuple."""
    array = np.ravel(values)
    return np.hstack([[], *array]).astype(float) if array.dtype == object else array.astype(float)


def summarized(draws, level=LEVEL, degrees_of_freedom=np.inf):
    """Tabulate the spread of draws. Under a design, an interval ends where a normal reaches the t quantiles."""
    level = 2 * stats.norm.cdf(stats.t.ppf((1 + level) / 2, degrees_of_freedom)) - 1
    values = draws.to_numpy().reshape(draws.shape[0] * draws.shape[1], -1).T
    lower, upper = (np.quantile(values, (1 + sign * level) / 2, axis=1) for sign in (-1, 1))
    return pd.DataFrame({"se": values.std(axis=1, ddof=1), "lower": lower, "upper": upper})


def _exported(tree):
    """Give sums over the rows, which ArviZ should get once for each repeat."""
    if "log_likelihood" not in tree.children:  # A composite likelihood has none.
        return {}
    (pointwise,) = tree["log_likelihood"].to_dataset().values()
    totals = pointwise.sum(pointwise.dims[-1]).to_numpy()
    found = {"units": np.array([pointwise.shape[-1]]), "drawn loglik": np.array([np.median(totals)])}
    for group in {"observed_data", "posterior_predictive"} & set(tree.children):
        found[group] = np.array([float(values.sum()) for values in tree[group].to_dataset().values()])
    return found


def drawn(figure):
    """Give the heights of a figure's curves and estimates, those of its bands, and the values of its maps."""
    curves, bands = [[]], [[]]
    for axes in figure.axes:
        curves += [line.get_ydata() for line in axes.lines if line.get_marker() != "."]
        curves += [patch.get_data().values for patch in axes.patches if isinstance(patch, StepPatch)]
        for part in axes.collections:
            if isinstance(part, PatchCollection):
                curves.append(part.get_array().filled(np.nan))
            elif isinstance(part, PolyCollection):
                bands += [path.vertices[:, 1] for path in part.get_paths()]
            elif hasattr(part, "get_segments") and part.get_transform() == axes.transData:
                bands += [segment[:, 1] for segment in part.get_segments()]
    return {"curves": np.concatenate(curves).astype(float), "bands": np.concatenate(bands).astype(float)}


def estimates(found):
    """Give a report's estimates as an array, without any intervals."""
    if isinstance(found, pd.DataFrame) and found.columns.nlevels > 1:
        return found.xs("estimate", axis=1, level=-1).to_numpy(float)
    return np.asarray(found.get("estimate", found), dtype=float)
