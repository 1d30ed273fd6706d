"""Models whose formulas, maps or default priors meant something else in release 89d6d4f.

That release wrote ``format_1/rules`` by running this module. Never write those files again.
"""

import json
import warnings
from pathlib import Path

import numpy as np

import bayesjoint as bj

FOLDER = Path(__file__).parent / "format_1" / "rules"


def mothers():
    births = bj.datasets.load("births").head(400)
    row = np.arange(len(births))
    return births.assign(
        **{"x (%)": births["age"], "x ($)": births["gained"], "mother age": births["age"]},
        mother_age=births["gained"],
        code=10**17 + 5 * (births["age"] % 6),
        count=1 + 3 * (births["age"] > 30),
        year=2000 + row % 21,
        band=births["smoker"].map({0: "a", 1: "b"}).astype("category").cat.as_ordered(),
        grade=births["age"].floordiv(12).map({1: "young", 2: "mid", 3: "old"}).astype("category")
        .cat.set_categories(["young", "mid", "old"], ordered=True),
        region=np.array(list("abc"))[row % 3],
        tenths=(births["gained"] / 10).astype("float32"),
        ward=row // 20,
        visits=(births["gained"] // 10).astype(int),
        weeks=1 + births["age"] + row % 7 / 7,
    )  # fmt: skip


def boxes():
    def box(name, x0, y0, x1, y1):
        ring = [[x0, y0], [x1, y0], [x1, y1], [x0, y1], [x0, y0]]
        return {"type": "Feature", "id": name, "geometry": {"type": "Polygon", "coordinates": [ring]}}

    return {"type": "FeatureCollection", "features": [box("a", 0, 0, 1, 1), box("b", 1, 0, 2, 1), box("c", 0, 1, 2, 2)]}


def binary(terms, **options):
    return lambda: bj.JointBinary(f"low_weight ~ {terms}", mothers(), **options)


def counts(terms, **options):
    return lambda: bj.Multilevel(f"visits ~ {terms}", mothers(), family="poisson", **options)


def pair(**options):
    return lambda: bj.JointBinary(
        ["low_weight ~ smoker", "preterm ~ s(age, k=4)", "nonwhite ~ age"], mothers(), **options
    )


def fit(**options):
    return lambda model: model.fit(**options)


def sample(**options):
    return lambda model: model.sample(10, tune=60, chains=2, random_seed=0, progressbar=False, **options)


def confounded():
    rng = np.random.default_rng(53)
    x, z = rng.normal(size=(2, 2000))
    errors = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 2000)
    d = 1 * (0.14 + 0.1 * x + 0.2 * z + errors[:, 0] > 0)
    y = 1 * (-1.05 + 1.4 * d + 0.2 * x + errors[:, 1] > 0)
    return bj.JointBinary(["d ~ x + z", "y ~ d + x"], {"x": x, "z": z, "d": d, "y": y})


def with_a_missing_code():
    data = mothers().assign(code=lambda data: data["code"].astype("Int64").mask(data.index == 9))
    return bj.Multilevel("visits ~ 1 + (1 | code)", data, family="poisson")


def marked(priors=None):
    data = bj.datasets.simulate_marked_process(30, random_seed=1)
    columns = {"subject": "subject", "time": "time", "value": "value"}
    return bj.MarkedProcess(data, **columns, components=(1, 1), knots=1, priors=priors)


def marked_with_priors():
    return marked({"sd": "half_normal(0.05)", "scores: factor": "normal(0, 0.1)"})


#: How each result was made, and words of the warning that opening it gives, if its rules were wrong.
CASES = {
    "transform_twice": (binary("age + where(center(age) > 0, center(age), 0)"), fit(), "anew for each table"),
    "name_taken": (binary("scale(`mother age`) + mother_age"), fit(), "anew for each table"),
    "names_collide": (binary("scale(`x (%)`) + scale(`x ($)`)"), fit(), "constants of"),
    "comparisons": (binary("I((smoker == 1) + (nonwhite == 1) + (age >= 35)) + exp(gained > 30)"), fit(), "'or'"),
    "long_codes": (binary("C(code)"), fit(), "rounded"),
    "long_codes_with_a_gap": (with_a_missing_code, fit(), "rounded"),
    "lower_maximum": (confounded, fit(), "local maximum"),
    "single_precision": (binary("I(tenths >= 2.1)"), fit(), "single-precision"),
    "bare_square": (binary("gained + age + age**2 + gained:gained"), fit(), "square"),
    "ordered_by": (binary("band + s(gained, k=4) + s(gained, by=band, k=4)"), fit(), "every level"),
    "ordered_comparison": (binary("I(grade > 'mid')"), fit(), "alphabet"),
    "weighted_transforms": (binary("scale(age) + bs(gained, df=5) + poly(year, 2)", weights="count"), fit(), "weights"),
    "map": (binary("s(region, bs='mrf')", neighbors={"region": boxes()}), fit(smoothing={"s(region)": 50}), "border"),
    "subtracted_offset": (counts("offset(log(age)) - offset(log(weeks)) + (1 | ward)"), fit(), "offset"),
    "codings": (
        binary("0 + C(region, Sum):age + C(grade, Treatment('mid')) * weeks + 2:year + I((age > 30) ^ (gained > 30))"),
        fit(),
        None,
    ),
    "interaction_fit": (binary("smoker * year + I(year**2)"), fit(), None),
    "interaction_posterior": (binary("smoker * year"), sample(), "origin"),
    "slopes_posterior": (counts("year + (1 + year | ward)"), sample(), "origin"),
    "slopes_by_cross_entropy": (
        counts("smoker + (1 + smoker | ward)"),
        fit(method="cross_entropy", cross_entropy={"candidates": 100, "max_iterations": 12}),
        None,
    ),
    "selection": (
        lambda: bj.JointBinary(
            ["nonwhite ~ scale(age) + smoker", "low_weight ~ scale(age)"],
            mothers().assign(low_weight=lambda d: d["low_weight"] * d["nonwhite"]),
            observed_if={"low_weight": ["nonwhite"]},
        ),
        fit(),
        None,
    ),
    "shared_interaction": (
        lambda: bj.Survival(
            "weeks ~ smoker * year", mothers(), event="nonwhite", baseline="linear", censoring="~ year", shared=["year"]
        ),
        fit(),
        None,
    ),
    "lasso_posterior": (pair(correlation_prior="adaptive_lasso"), sample(smoothing="aic"), None),
    "marked_posterior": (marked, sample(smoothing=[1e-4, 1e-5, 1e-4, 1e-5]), None),
    "marked_priors": (marked_with_priors, fit(), "ignored the stated priors"),
    "marked_priors_posterior": (marked_with_priors, sample(smoothing="reml"), None),
    "marked_bootstrap": (marked, lambda model: model.fit().bootstrap(3), None),
}  # fmt: skip


def numbers(result, name):
    """Give what a user could have published, by name."""
    found = {}
    for title, table in result.summary().tables.items():
        for column in table.filter(["estimate", "se", "edf"]):
            found |= {f"{title} {label} {column}": value for label, value in table[column].items()}
    if not isinstance(result.model, bj.MarkedProcess) and name != "long_codes":  # The release could not predict those.
        found |= {f"prediction {row}": value for row, value in enumerate(result.predict().iloc[:8, 0])}
    if not hasattr(result, "loglik"):
        tree = result.to_idata(log_likelihood=False)
        for group in ("posterior", "log_prior"):
            found |= {f"{group} {key}": values.mean().item() for key, values in tree[group].data_vars.items()}
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", bj.BayesjointWarning)
    for name, (build, run, _) in CASES.items():
        if (FOLDER / f"{name}.nc").exists():
            continue
        made = run(build())
        made.save(FOLDER / f"{name}.nc")
        (FOLDER / f"{name}.json").write_text(json.dumps(numbers(made, name), indent=0) + "\n")
