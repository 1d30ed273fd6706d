"""What the reports of a copula share: its table, and the figure of an estimate's sensitivity to it."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.reports.draws import Draws
from bayesjoint.reports.plots import style
from bayesjoint.reports.tables import STATISTICS

#: The fall of a log-likelihood at the ends of a 95% profile interval.
PROFILE_LIMIT = 1.92


def dependence_table(
    draws: Draws, function: Callable[[Floats], Floats], pairs: Sequence[str], level: float
) -> pd.DataFrame:
    """Tabulate a function that gives each pair's parameter, and then each one's Kendall's tau."""
    parameter, tau = np.split(draws.summarize(function, level), 2, axis=1)
    table = pd.DataFrame(parameter.T, pd.Index(pairs, name="pair"), STATISTICS)
    return table.assign(tau=tau[0], tau_lower=tau[2], tau_upper=tau[3])


def sensitivity_figure(
    tables: Mapping[str, pd.DataFrame], gains: Sequence[float], ax: style.Panels, *, is_effect: bool, has_design: bool
) -> style.Figure:
    """Plot labelled tables of estimates by held dependence, beside how well each value fits."""
    with style.panels(2, ax) as (figure, (estimates, support)):
        for number, (label, table) in enumerate(tables.items()):
            style.band(estimates, table[table["converged"]], number, label)
        if is_effect:
            style.zero_line(estimates)
        if any(tables):
            estimates.legend(frameon=False)
        estimates.set_title(str(table.columns.name))
        support.plot(table.index, gains, marker=".")
        style.zero_line(support)
        support.set(title="log-likelihood less the unrestricted fit's", xlabel=table.index.name)
        if not has_design:  # Under a design a likelihood ratio has no known limit.
            support.axhline(-PROFILE_LIMIT, color="0.6", linewidth=0.8, linestyle="dashed", label="95% profile limit")
            support.legend(frameon=False)
    return figure
