"""Survival links and copulas by their textbook formulas, and times drawn from known curves."""

import numpy as np
from scipy import special

#: Each link's g(S), and its inverse.
LINKS = {
    "ph": (lambda survival: np.log(-np.log(survival)), lambda predictor: np.exp(-np.exp(predictor))),
    "po": (lambda survival: -special.logit(survival), lambda predictor: special.expit(-predictor)),
    "probit": (lambda survival: -special.ndtri(survival), lambda predictor: special.ndtr(-predictor)),
}


def _gaussian(u, v, rho):
    """Owen (1956)."""
    h, k = special.ndtri(np.clip(np.broadcast_arrays(u, v), 1e-300, 1 - 1e-16))
    slopes = (np.array([k / h, h / k]) - rho) / np.sqrt(1 - rho**2)
    return (u + v) / 2 - special.owens_t(h, slopes[0]) - special.owens_t(k, slopes[1]) - (h * k < 0) / 2


COPULAS = {
    None: lambda u, v, _: u * v,
    "gaussian": _gaussian,
    "clayton": lambda u, v, theta: (
        (np.maximum(u, 1e-30) ** -theta + np.maximum(v, 1e-30) ** -theta - 1) ** (-1 / theta)
    ),
    "frank": lambda u, v, theta: -np.log1p(np.expm1(-theta * u) * np.expm1(-theta * v) / np.expm1(-theta)) / theta,
}


def kendalls_tau(copula, parameter):
    """Give 4 E[C(U, V)] - 1, summed over a grid."""
    edges = np.linspace(1e-9, 1 - 1e-9, 400)
    values = COPULAS[copula](edges[:, None], edges, parameter)
    return 2 * np.sum((values[1:, 1:] + values[:-1, :-1]) * np.diff(np.diff(values, axis=0), axis=1)) - 1
