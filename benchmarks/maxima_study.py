"""Hold fits with weak instruments to a brute-force profile, and count what the search for other maxima costs."""

from dataclasses import replace

import numpy as np
import pandas as pd
from common import option, replicate, show

import bayesjoint as bj
from bayesjoint.estimation.maxima import fit_highest
from bayesjoint.estimation.penalized import fit_penalized
from bayesjoint.specifications.joint import dependence

TREATMENT = ["d ~ x + z", "y ~ d + x"]
DESIGNS = {
    "treatment": {"formulas": TREATMENT},
    "selection": {"formulas": ["d ~ x + z", "seen ~ x"], "observed_if": {"seen": "d"}},
    "smooths": {"formulas": ["d ~ s(x) + z", "y ~ d + s(x)"]},
    "varying": {"formulas": TREATMENT, "dependence": "~ x"},
    "frank": {"formulas": TREATMENT, "copula": "frank"},
    "clayton": {"formulas": TREATMENT, "copula": "clayton"},
    "two treatments": {"formulas": ["d ~ x + z", "m ~ d + x + u", "w ~ d + m + x"]},
    "selected treatment": {"formulas": ["m ~ x + u", "d ~ x + z", "seen ~ m + x"], "observed_if": {"seen": "d"}},
}
#: Brute force is slow in these, which get a quarter of the replicates.
SLOW = ("frank", "clayton", "two treatments", "selected treatment")
ROWS = 1000
#: A fit has missed the maximum if the profile rises this far above it.
MISSED = 0.01


def simulate(rows: int, seed: int) -> pd.DataFrame:
    """Draw the confounding, the strength of the instrument and the effect, and then the data."""
    rng = np.random.default_rng(seed)
    correlation, strength, effect = rng.uniform(-0.85, 0.85), rng.uniform(0.05, 0.4), rng.uniform(-1.5, 1.5)
    x, z, u, first, second, third = rng.normal(size=(6, rows))
    error = correlation * first + np.sqrt(1 - correlation**2) * second
    d = 1 * (0.15 + 0.2 * x + strength * z + first > 0)
    y = 1 * (effect * (d - 0.7) + 0.3 * x + error > 0)
    m = 1 * (0.3 * x + strength * u + 0.6 * error + 0.8 * third > 0)
    w = 1 * (effect * (d - 0.7) - 0.5 * m + 0.3 * x + error > 0)
    return pd.DataFrame({"x": x, "z": z, "u": u, "d": d, "m": m, "y": y, "w": w, "seen": y * d})


def brute_force(model: bj.JointBinary, strengths: np.ndarray) -> float:
    """Give the top of fine profiles of each dependence intercept, with every point maximized in full."""
    specification = model._specification
    problem = specification.as_fitted(np.ones(len(specification.layout.penalties))).problem()
    best = -np.inf
    for name, scale in zip(specification.equations.dependence, specification.copula.scales, strict=True):
        position = specification.layout.owners.index((name, "Intercept"))
        to_tau = dependence.to_taus(np.array([position]), [scale])
        for sign in (1, -1) if not scale.positive else (1,):
            point = specification.start()
            for tau in sign * np.arange(0.02, 0.985, 0.03):
                lower, upper = problem.lower.copy(), problem.upper.copy()
                lower[position] = upper[position] = to_tau.backward(tau).item()
                found = replace(problem, lower=lower, upper=upper).maximize(point, strengths, 1e-4)
                point, best = found.point, max(best, found.derivatives.value)
                if found.derivatives.value < best - 200:
                    break
    return best


def counted(fit, model: bj.JointBinary, *arguments):
    """Give an estimate, and the number of evaluations of the likelihood that it took."""
    problem, calls = model._specification.as_fitted(np.ones(len(model._specification.layout.penalties))).problem(), []

    def loglik(point):
        calls.append(point)
        return problem.loglik(point)

    smoothing = model._specification.smoothing_rule(None)
    return fit(replace(problem, loglik=loglik), model._specification.start(), smoothing, *arguments), len(calls)


def run(design: str, rows: int, seed: int) -> list[dict]:
    model = bj.JointBinary(data=simulate(rows, seed), **DESIGNS[design])
    single, single_cost = counted(fit_penalized, model)
    searched, cost = counted(
        fit_highest, model, dependence.searched(model._specification.layout, model._specification.equations)
    )
    top = single_top = brute_force(model, searched.smoothing_parameters)
    if not np.array_equal(single.smoothing_parameters, searched.smoothing_parameters):
        single_top = brute_force(model, single.smoothing_parameters)
    return [
        {
            "design": design,
            "missed from one start": single.penalized_loglik < single_top - MISSED,
            "missed": searched.penalized_loglik < top - MISSED,
            "largest miss": max(top - searched.penalized_loglik, 0),
            "evaluations from one start": single_cost,
            "evaluations": cost,
        }
    ]


if __name__ == "__main__":
    count = option(__doc__, "replicates", 64)
    jobs = [(design, ROWS, seed) for design in DESIGNS for seed in range(count // 4 if design in SLOW else count)]
    groups = replicate(run, jobs).groupby("design", sort=False)
    table = groups.sum().assign(**groups.mean().filter(like="evaluations"), **groups.max().filter(like="largest"))
    show("Samples in which the fit is below the brute-force profile", table.assign(samples=groups.size()), 2)
