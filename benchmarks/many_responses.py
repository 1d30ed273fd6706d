"""The cost of more than three binary responses beside that of three, and the error of their integration."""

import timeit

import numpy as np
import pandas as pd
from common import option, show

import bayesjoint as bj


def sample(rows: int, correlation: float) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, z, shared = rng.normal(size=(3, rows))
    errors = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * rng.normal(size=(8, rows))
    latent = np.linspace(-0.8, 0.6, 8)[:, None] + 0.5 * x + np.cos(np.arange(8))[:, None] * z / 2 + errors
    return pd.DataFrame({"x": x, "z": z} | {f"y{j}": 1 * (values > 0) for j, values in enumerate(latent)})


def measure(table: pd.DataFrame, count: int) -> dict[str, object]:
    fits = []

    def fit() -> None:
        fits.append(bj.Joint([f"y{j} ~ x + z" for j in range(count)], table, families="bernoulli").fit())

    seconds = min(timeit.repeat(fit, number=1, repeat={3: 7, 4: 2, 5: 2}.get(count, 1)))
    loglik, estimates = (f"{error:.0e}" for error in fits[-1]._integration_error or (0, 0))
    return {"seconds": seconds, "error in loglik": loglik, "in estimates": estimates, "converged": fits[-1].converged}


if __name__ == "__main__":
    most = option(__doc__, "responses", 8)
    for correlation in (0.4, 0.8):
        table = sample(5000, correlation)
        found = pd.DataFrame({count: measure(table, count) for count in range(3, most + 1)}).T.rename_axis("responses")
        show(
            f"5,000 rows with correlations of {correlation}", found.assign(ratio=found["seconds"] / found["seconds"][3])
        )
