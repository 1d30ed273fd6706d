"""Whether draws can be trusted: the convergence of chains, the weight of default priors, and the Pareto k."""

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.bayes.chains import Chains
from bayesjoint.errors import listing
from bayesjoint.numerics.linear_algebra import forced_inverse, square_root
from bayesjoint.reports.convergence import chain_statistics
from bayesjoint.reports.draws import GaussianApproximation
from bayesjoint.reports.fitted import Fitted
from bayesjoint.specifications.base import Specification

HIGHEST_R_HAT = 1.01
LEAST_ESS = 400
#: Fewer draws do not show a posterior's spread, and the effective sample size warns of that.
_FEWEST_TO_JUDGE = 100


def convergence(fitted: Fitted[Specification]) -> pd.DataFrame:
    """Give the highest R-hat and the lowest effective sample sizes among each variable's entries."""
    rows = {}
    for block in fitted.specification.blocks:
        for variable in block.variables(fitted.draws.vectors, fitted.smoothing_draws):
            values = np.moveaxis(variable.values.reshape(*fitted.draws.chains.shape[:2], -1), -1, 0)
            varying = np.ptp(values, axis=(1, 2)) > 0
            values = values[varying] if varying.any() else values
            r_hat, bulk, tail = chain_statistics(values)
            rows[variable.name] = (r_hat.max(), bulk.min(), tail.min())
    return pd.DataFrame(rows.values(), pd.Index(list(rows), name="variable"), ["r_hat", "ess_bulk", "ess_tail"])


def sampling_problems(table: pd.DataFrame, chains: Chains) -> list[str]:
    """Say what the divergences and a table of `convergence` show, with advice."""
    found = []
    if chains.divergences:
        found.append(
            f"{chains.divergences:,} of {chains.states[..., 0].size:,} transitions diverged, so part of the"
            " posterior may be missing. Raise target_accept towards 0.99, or state tighter priors."
        )
    if table["r_hat"].max() > HIGHEST_R_HAT:
        found.append(
            f"R-hat is {table['r_hat'].max():.3f} for {table['r_hat'].idxmax()}, above {HIGHEST_R_HAT}: the chains"
            " disagree. Raise draws and tune; if that does not help, the model may not be identified."
        )
    sizes = table[["ess_bulk", "ess_tail"]].fillna(0).stack()
    if sizes.min() < LEAST_ESS:
        variable, kind = sizes.idxmin()
        found.append(
            f"The effective sample size is {sizes.min():.0f} for {variable} ({kind.removeprefix('ess_')}), below"
            f" {LEAST_ESS}: its estimate or interval is imprecise. Raise draws."
        )
    return found


def dominant_priors(fitted: Fitted[Specification]) -> list[str]:
    """Warn of the default priors that outweigh the data."""
    if len(fitted.draws.vectors) < _FEWEST_TO_JUDGE:
        return []
    smoothing = fitted.smoothing_draws
    held = np.broadcast_to(fitted.estimate.smoothing_parameters, smoothing.shape)
    # Where the likelihood has a ridge, each prior along it narrows the others' posteriors and hides the ridge.
    samples = [(fitted.draws.vectors, smoothing), (_draws_without_priors(fitted), held)]
    blocks = fitted.specification.blocks
    keys = [key for sample in samples for block in blocks for key in block.dominant_defaults(*sample)]
    if not keys:
        return []
    return [
        f"The default prior of {listing(dict.fromkeys(keys))} outweighs the data, which say little there or lie far"
        " in its tail. State a prior that you can defend, and see what it does with prior_sensitivity()."
    ]


def _draws_without_priors(fitted: Fitted[Specification]) -> Floats:
    """Draw around the posterior mode with half the variance that the likelihood and the smoothing penalties allow.

    That is the posterior's variance under a prior that weighs just as much as they do.
    """
    mode = fitted.estimate
    free = np.diag(mode.full_covariance) > 0
    precision = mode.full_information + np.diag(mode.smoothing_parameters @ fitted.specification.layout.penalties)
    root = square_root(forced_inverse(2 * precision[np.ix_(free, free)]))
    draws = np.tile(mode.coefficients, (len(fitted.draws.vectors), 1))
    draws[:, free] += np.random.default_rng(0).normal(size=(len(draws), len(root))) @ root.T
    return draws


def pareto_k(approximation: GaussianApproximation, log_posterior: Floats) -> float:
    """Give the shape of the tail of the importance ratios, from the log posterior at the approximation's draws."""
    from arviz_stats.base import array_stats

    log_ratio = np.nan_to_num(log_posterior + (approximation.standard**2).sum(axis=1) / 2, nan=-np.inf)
    return float(array_stats.psislw(-np.maximum(log_ratio - log_ratio.max(), -1e3))[1])


def log_priors(fitted: Fitted[Specification]) -> dict[str, Floats]:
    """Give each variable's log prior at each draw, up to a constant."""
    found = (block.log_priors(fitted.draws.vectors, fitted.smoothing_draws) for block in fitted.specification.blocks)
    return {name: values for priors in found for name, values in priors.items()}
