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
from tests.joint_truth import Categories, distribution

CONTINUOUS = ("gaussian", "lognormal", "gamma", "beta")
DEFAULT_LINKS = dict.fromkeys(["poisson", "negative_binomial", "gamma"], "log")
#: The error of an average over 8,192 simulated groups.
SIMULATED = 1e-3
LATENT_ERRORS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}


class MultilevelOracle(RegressionOracle):
    def __init__(self, result, study):
        super().__init__(result, study)
        self.response = self.arguments["formula"].split()[0]
        self.family = self.arguments["family"]
        self.link = self.arguments.get("link", DEFAULT_LINKS.get(self.family, "logit"))
        self.sds = result.group_sd()["estimate"]
        self.groups = list(self.sds.index.unique("group"))
        self.terms = result.coefficients()["estimate"]

    def right_side(self, equation):
        if equation == self.response:
            return self.arguments["formula"]
        formula = self.arguments.get("zero_inflation" if "zero" in equation else "dispersion", "~ 1")
        return None if formula == "~ 1" else formula

    def coefficients(self, found):
        super().coefficients(found[~found.index.get_level_values("term").str.contains("|", regex=False)])

    def further(self, start, rows):
        """Give the predictor (row, 1) of the dispersion or of the extra zeros, or None."""
        for equation in self.terms.index.unique("equation"):
            if equation.startswith(start):
                constant = np.full(len(rows), self.terms[equation, "Intercept"])
                return (self.predictor(equation, rows) if self.right_side(equation) else constant)[:, None]
        return None

    def own_distribution(self, rows, predictors):
        """Give SciPy's distribution of the response, without extra zeros."""
        if self.family in ("bernoulli", "binomial"):
            return stats.binom(self.trials(rows)[:, None], INVERSE_LINKS[self.link](predictors))
        if self.family == "ordinal":
            return Categories(predictors, self.terms.filter(like="|").to_numpy(), LATENT_ERRORS[self.link])
        second = self.further("log_", rows)
        return distribution(self.family, predictors, None if second is None else np.exp(second))

    def extra_zeros(self, rows):
        logits = self.further("logit_", rows)
        return 0.0 if logits is None else special.expit(logits)

    def likelihoods(self, rows, predictors, y):
        own = self.own_distribution(rows, predictors)
        if self.family in CONTINUOUS:
            return own.pdf(y)
        chances = own.cdf(y) - own.cdf(y - 1) if self.family == "ordinal" else own.pmf(y)
        return (1 - self.extra_zeros(rows)) * chances + self.extra_zeros(rows) * (y == 0)

    def means(self, rows, groups):
        """Give each row's mean for one trial (row, 1), or its categories' probabilities."""
        predictors = self.predictors(rows, groups)
        if self.family == "ordinal":
            return np.transpose([self.likelihoods(rows, predictors, y).mean(axis=1) for y in np.arange(4)])
        means = self.own_distribution(rows, predictors).mean().mean(axis=1, keepdims=True)
        return means * (1 - self.extra_zeros(rows)) / self.trials(rows)[:, None]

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
        rows = self.table if data is None else data
        predictors = self.predictors(rows, groups)
        if kind == "link":
            assert_close(estimates(found[[self.response]]), predictors.mean(axis=1), SAME)
        else:
            assert_close(estimates(found), self.means(rows, groups), SIMULATED if predictors.shape[1] > 1 else SAME)

    def marginal_effects(self, found, outcome, covariates, data=None, weights=None, by=None):
        rows = self.table if data is None else data
        for name in [covariates] if isinstance(covariates, str) else covariates:
            inner = rows[name].clip(-1.499, 1.499)
            high, low, step = (1, 0, 1) if name == "k" else (inner + 1e-4, inner - 1e-4, 2e-4)
            changes = self.means(rows.assign(**{name: high}), "averaged") - self.means(
                rows.assign(**{name: low}), "averaged"
            )
            assert_close(estimates(found.loc[[name]]), self.averages(changes / step, rows, weights, by).T, SIMULATED)

    def dispersion(self, found):
        second, zeros = (self.further(start, self.table) for start in ("log_", "logit_"))
        values = [] if second is None else [np.exp(second)]
        values += [] if zeros is None else [special.expit(zeros)]
        assert_close(estimates(found), [self.averages(each, self.table) for each in values], SAME)

    def residuals(self, found, random_seed):
        """They differ from those at the effects' modes by the error of the effects, and by their place in a jump."""
        predictors, y = self.predictors(self.table, "conditional"), self.table[[self.response]].to_numpy(float)
        jump = 0 if self.family in CONTINUOUS else self.likelihoods(self.table, predictors, y)
        zeros = self.extra_zeros(self.table)
        top = zeros + (1 - zeros) * self.own_distribution(self.table, predictors).cdf(y)
        shares = special.ndtr(found.to_numpy())
        assert np.abs(shares - np.clip(shares, top - jump, top)).mean() < 0.1
        assert abs(found.to_numpy().mean()) < 0.25
        assert 0.8 < found.to_numpy().std() < 1.25

    def plot_residuals(self, found, random_seed):
        assert np.isin(found.axes[1].lines[0].get_ydata(), self.result.residuals(random_seed=random_seed)).all()

    def simulate(self, found, data, random_seed):
        """Simulate again with a group to each row, since the copies of a row share their group's effect."""
        own = np.arange(len(data)).astype(str)
        drawn = self.result.simulate(data.assign(site=own, ward=own), random_seed=random_seed)[self.response]
        rows = self.study.new
        means = self.means(rows, "averaged")
        means = means @ np.arange(4) if self.family == "ordinal" else means[:, 0] * self.trials(rows)
        assert_means(drawn, data["id"], means, "the response")
        if self.family not in CONTINUOUS:
            zeros = self.likelihoods(rows, self.predictors(rows, "averaged"), np.zeros(1))
            assert_means(drawn == 0, data["id"], zeros.mean(axis=1), "the share of zeros")

    def residual_variance(self, units):
        """Give that of the latent error, of the link of y, or of a lognormal with the count's first two moments."""
        if self.family in ("bernoulli", "binomial", "ordinal"):
            return LATENT_ERRORS[self.link].var()
        kept = np.average(np.ravel(1 - self.extra_zeros(self.table)) * np.ones(len(units)), weights=units)
        mean = np.average(self.table[self.response], weights=units) / kept
        link = {"beta": special.logit, "gaussian": np.positive}.get(self.family, np.log)
        own = self.own_distribution(self.table, np.full((len(units), 1), link(mean)))
        if self.family not in CONTINUOUS:
            return np.average(np.log1p(own.var() / mean**2)[:, 0], weights=units)
        nodes, weights = special.roots_hermitenorm(15)
        values = link(own.ppf(special.ndtr(nodes)))
        return np.average(np.average(values**2, 1, weights) - np.average(values, 1, weights) ** 2, weights=units)

    def icc(self, found):
        units = self.frequencies(self.table) * self.trials(self.table)
        designs = {group: self.design(group, self.table) for group in self.groups}
        variances = [
            np.average((design @ np.atleast_2d(np.cov(self.new_effects(group))) * design).sum(axis=1), weights=units)
            for group, design in designs.items()
        ]
        residual = self.residual_variance(units)
        assert_close(estimates(found), variances / (np.sum(variances) + residual), SIMULATED)

    def loglik(self, found):
        """Integrate one factor's effects by simulation. Laplace's approximation is within 0.3% of that here."""
        if len(self.groups) == 1 and not self.study.is_reml:
            y = self.table[[self.response]].to_numpy(float)
            with np.errstate(divide="ignore"):
                rows = np.log(self.likelihoods(self.table, self.predictors(self.table, "averaged")[:, :1024], y))
            weights, levels = pd.Series(self.frequencies(self.table)), self.levels(self.groups[0], self.table)
            of_groups = weights.groupby(levels).first() if self.study.survey_weights else 1
            by_group = pd.DataFrame(rows).mul(1 if self.study.survey_weights else weights, axis=0).groupby(levels).sum()
            assert_close(found, np.sum(of_groups * special.logsumexp(by_group, axis=1, b=1 / 1024)), 0.003)

    def group_effects(self, found, group=None):
        for name in [group] if group else self.groups:
            assert set(found.loc[name].index.unique("level")) == set(self.levels(name, self.table))

    def plot_group_effects(self, found, group):
        assert_draws(found, self.result.group_effects(group, level=LEVEL))

    # The first two define the model, and so are in every oracle above.
    group_sd = group_correlations = trace = left_to_equivalents
