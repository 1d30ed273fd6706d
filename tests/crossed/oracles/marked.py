"""A marked process, worked out on a grid from its curves and the covariance of its scores."""

import numpy as np
import pandas as pd
from scipy import optimize

from tests.crossed.calls import LEVEL
from tests.crossed.oracles.common import Oracle, assert_draws, assert_means, left_to_equivalents
from tests.crossed.readings import estimates
from tests.crossed.tolerances import SAME, assert_close

#: The error of the integrals over the domain, and of the search for a subject's scores.
ON_THE_GRID = 1e-3


class MarkedOracle(Oracle):
    def __init__(self, result, study):
        super().__init__(result, study)
        self.times = list(np.atleast_1d(self.arguments["time"]))
        spans = [(self.table[name].min(), self.table[name].max()) for name in self.times]
        self.domain = np.reshape(self.arguments["domain"] or spans, (-1, 2)).astype(float)
        self.covariance = result.score_covariance()
        self.timing = self.covariance.index.str.startswith("u")

    @property
    def sample_size(self):
        return self.table["subject"].nunique()

    def grid(self, end=None):
        """Give Gauss-Legendre points over the domain, up to an end of follow-up, and their weights."""
        nodes, weights = np.polynomial.legendre.leggauss(24)
        domain = self.domain if end is None else np.array([[self.domain[0, 0], end]])
        axes = [start + (stop - start) * (nodes + 1) / 2 for start, stop in domain]
        points = pd.MultiIndex.from_product(axes, names=self.times).to_frame(index=False)
        shares = weights / 2 if len(axes) == 1 else np.outer(weights, weights).ravel() / 4
        return points, shares * np.prod(np.diff(domain))

    def bases(self, points):
        """Give the log intensity's mean and components at some points, and then the value's."""
        curves = self.result.curves(points[self.times])
        intensity, value = (curves.filter(like=f"{name}_pc").to_numpy() for name in ("intensity", "value"))
        return curves["log_intensity"].to_numpy(), intensity, curves["mean"].to_numpy(), value

    def subject(self, rows):
        """Give a subject's most probable scores, and Laplace's approximation to its log-likelihood."""
        grid, shares = self.grid(rows["end"].iloc[0] if self.arguments["follow_up"] else None)
        (rate, timing, mean, shape), (grid_rate, grid_timing, _, _) = self.bases(rows), self.bases(grid)
        spread, directions = np.linalg.eigh(self.covariance)
        root, noise = directions * np.sqrt(np.maximum(spread, 0)), self.result.noise_sd

        def deviance(standard):
            scores = root @ standard
            u, v = scores[self.timing], scores[~self.timing]
            of_times = (rate + timing @ u).sum() - shares @ np.exp(grid_rate + grid_timing @ u)
            return (
                standard @ standard / 2
                - of_times
                + ((rows["value"].to_numpy() - mean - shape @ v) ** 2).sum() / noise**2 / 2
            )

        return root @ optimize.minimize(deviance, np.zeros(len(root))).x

    def _scores(self, rows):
        return np.array([self.subject(own) for _, own in rows.groupby("subject")])

    def scores(self, found, data=None, interval=False):
        rows = self.table[self.table["subject"] < 4] if data is None else data
        expected = self._scores(rows)
        assert_close(estimates(found)[: len(expected)], expected, ON_THE_GRID)

    def predict(self, found, data, points, interval):
        scores, (rate, timing, mean, shape) = self._scores(data), self.bases(points)
        intensity, value = np.exp(rate + scores[:, self.timing] @ timing.T), mean + scores[:, ~self.timing] @ shape.T
        assert_close(estimates(found), np.stack([intensity, value], axis=-1), ON_THE_GRID)

    def curves(self, found, points=None, interval=False):
        grid, shares = self.grid()
        for components in self.bases(grid)[1::2]:
            assert_close(
                components.T * shares @ components, np.eye(components.shape[1]), ON_THE_GRID, "an inner product"
            )

    def coefficients(self, found):
        assert_close(estimates(found), [*np.sqrt(np.diag(self.covariance)), self.result.noise_sd], SAME)

    def plot_predictions(self, found, covariate, by, values):
        ends = pd.DataFrame({"time": self.table["time"].agg(["min", "max"])})
        points = ends.assign(place=np.quantile(self.table["place"], 0.5, method="inverted_cdf"))
        assert_draws(found, self.result.curves(points, interval=True, level=LEVEL)["mean"])

    def cross_covariances(self, found):
        assert_close(estimates(found), self.covariance.loc[self.timing, ~self.timing], SAME)

    def cross_correlations(self, found, information=None):
        sds = np.sqrt(np.diag(self.covariance))
        assert_close(estimates(found), (self.covariance / np.outer(sds, sds)).loc[self.timing, ~self.timing], SAME)

    def simulate(self, found, subjects, random_seed):
        """Check a subject's count and its total of values, which carries the scores' cross-covariance."""
        grid, shares = self.grid()
        (rate, timing, mean, shape), covariance = self.bases(grid), self.covariance.to_numpy()[self.timing]
        intensity = shares * np.exp(rate + (timing @ covariance[:, self.timing] * timing).sum(axis=1) / 2)
        tilted = mean + (timing @ covariance[:, ~self.timing] * shape).sum(axis=1)
        values = found.groupby("subject")["value"]
        assert_means(values.count(), np.zeros(subjects), intensity.sum(), "the count")
        assert_means(values.sum(), np.zeros(subjects), intensity @ tilted, "the total")

    def plot_components(self, found):
        if len(self.times) == 1:
            assert_draws(found, self.result.curves(interval=True, level=LEVEL)[["log_intensity", "mean"]])

    def plot_trajectories(self, found, subjects):
        if len(self.times) == 1:
            rows = self.table[self.table["subject"].isin(subjects)]
            assert_draws(found, self.result.predict(rows, interval=True, level=LEVEL)["value"])

    def bootstrap(self, found, replicates, random_seed):
        assert_close(estimates(found.cross_correlations()), estimates(self.result.cross_correlations()), SAME)

    # The first two define the model, and so are in every oracle above.
    score_covariance = noise_sd = loglik = plot_scores = plot_residuals = left_to_equivalents
