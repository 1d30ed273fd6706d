"""A multilevel model, with the effects of its groups looked up or simulated."""

import numpy as np
import pandas as pd
from scipy import special, stats

from tests.crossed.calls import LEVEL
from tests.crossed.oracles.common import (
    INVERSE_LINKS,
    RegressionOracle,
    assert_draws,
    assert_means,
    left_to_equivalents,
    uniforms,
)
from tests.crossed.readings import estimates
from tests.crossed.tolerances import SAME, assert_close

#: The error of an average over 8,192 simulated groups.
SIMULATED = 1e-3
LATENT_ERRORS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}


class MultilevelOracle(RegressionOracle):
    def __init__(self, result, study):
        super().__init__(result, study)
        self.response = self.arguments["formula"].split()[0]
        self.is_count = self.arguments["family"] == "poisson"
        self.link = self.arguments.get("link", "log" if self.is_count else "logit")
        self.sds = result.group_sd()["estimate"]
        self.groups = list(self.sds.index.unique("group"))

    def right_side(self, equation):
        return self.arguments["formula"]

    def predictor(self, equation, rows):
        return self.links(rows, groups="zero")[equation].to_numpy()

    def trials(self, rows):
        return rows[self.arguments["trials"]].to_numpy() if "trials" in self.arguments else np.ones(len(rows))

    def design(self, group, rows):
        return np.column_stack([self._column(term, rows) for term in self.sds[group].index])

    def levels(self, group, rows):
        return np.array([":".join(map(str, level)) for level in rows[group.split(":")].to_numpy()])

    def new_effects(self, group):
        """Draw effects (term, draw) that are independent of the other groups'."""
        sds, correlations = self.sds[group], self.result.group_correlations()["estimate"].fillna(0)
        matrix = pd.DataFrame(np.eye(len(sds)), sds.index, sds.index)
        for (owner, pair), value in correlations.items():
            first, second = pair.split("~")
            if owner == group:
                matrix.loc[first, second] = matrix.loc[second, first] = value
        points = uniforms(len(self.sds), 13)[self.sds.index.get_level_values("group") == group]
        root = np.linalg.cholesky(matrix.to_numpy() + 1e-12 * np.eye(len(sds)))
        return sds.to_numpy()[:, None] * (root @ special.ndtri(points))

    def predictors(self, rows, groups):
        """Give each row's predictor (row, draw), in which the groups that it does not know are simulated."""
        total, fitted = self.predictor(self.response, rows)[:, None], self.result.group_effects()["estimate"]
        for group in self.groups if groups != "zero" else ():
            known = fitted[group].unstack("term")[self.sds[group].index].reindex(self.levels(group, rows))
            is_new = known.isna().any(axis=1).to_numpy() | (groups == "averaged")
            design = self.design(group, rows)
            total = total + np.where(is_new, 0, (design * known.to_numpy()).sum(axis=1))[:, None]
            if is_new.any():
                total = total + is_new[:, None] * design @ self.new_effects(group)
        return total

    def predict(self, found, data=None, kind="mean", groups="conditional", new_groups="error", interval=False):
        if kind == "link":
            self.assert_links_stand_alone(found, data)
        predictors = self.predictors(self.table if data is None else data, groups)
        values = predictors if kind == "link" else INVERSE_LINKS[self.link](predictors)
        assert_close(estimates(found), values.mean(axis=1), SIMULATED if values.shape[1] > 1 else SAME)

    def simulate(self, found, data, random_seed):
        """Simulate again with a group to each row, since the copies of a row share their group's effect."""
        own = np.arange(len(data)).astype(str)
        drawn = self.result.simulate(data.assign(site=own, ward=own), random_seed=random_seed)[self.response]
        rows = self.study.new
        means, trials = INVERSE_LINKS[self.link](self.predictors(rows, "averaged")), self.trials(rows)[:, None]
        assert_means(drawn, data["id"], (trials * means).mean(axis=1), "the response")
        zeros = np.exp(-means) if self.is_count else (1 - means) ** trials
        assert_means(drawn == 0, data["id"], zeros.mean(axis=1), "the share of zeros")

    def icc(self, found):
        units = self.frequencies(self.table) * self.trials(self.table)
        designs = {group: self.design(group, self.table) for group in self.groups}
        variances = [
            np.average((design @ np.atleast_2d(np.cov(self.new_effects(group))) * design).sum(axis=1), weights=units)
            for group, design in designs.items()
        ]
        mean_count = np.average(self.table[self.response], weights=units)
        residual = np.log1p(1 / mean_count) if self.is_count else LATENT_ERRORS[self.link].var()
        assert_close(estimates(found), variances / (np.sum(variances) + residual), SIMULATED)

    def loglik(self, found):
        """Integrate one factor's effects by simulation. Laplace's approximation is within 0.3% of that here."""
        if len(self.groups) == 1:
            means = INVERSE_LINKS[self.link](self.predictors(self.table, "averaged")[:, :1024])
            counts, trials = self.table[[self.response]].to_numpy(), self.trials(self.table)[:, None]
            if self.is_count:
                rows = special.xlogy(counts, means) - means - special.gammaln(counts + 1)
            else:
                rows = special.xlogy(counts, means) + special.xlogy(trials - counts, 1 - means)
                rows += np.log(special.comb(trials, counts))
            by_group = pd.DataFrame(self.frequencies(self.table)[:, None] * rows).groupby(
                self.levels(self.groups[0], self.table)
            )
            assert_close(found, special.logsumexp(by_group.sum(), axis=1, b=1 / 1024).sum(), 0.003)

    def group_effects(self, found, group=None):
        for name in [group] if group else self.groups:
            assert set(found.loc[name].index.unique("level")) == set(self.levels(name, self.table))

    def plot_group_effects(self, found, group):
        assert_draws(found, self.result.group_effects(group, level=LEVEL))

    # The first two define the model, and so are in every oracle above.
    group_sd = group_correlations = trace = left_to_equivalents
