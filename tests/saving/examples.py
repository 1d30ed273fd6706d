"""A small result of each kind. Run as a module to write the files of a new format version; never rewrite old ones."""

import json
import warnings
from pathlib import Path

import bayesjoint as bj
from bayesjoint.storage.files import FORMAT_VERSION


def build(name):
    if name == "binary":
        formulas = ["low_weight ~ smoker + s(gained, k=5)", "preterm ~ smoker"]
        return bj.JointBinary(formulas, bj.datasets.load("births").head(300), correlation_prior="ridge")
    if name == "joint":
        data = bj.datasets.load("wages").assign(children=lambda table: table["young_children"].clip(upper=2), w=2.0)
        formulas = ["works ~ age + other_income", "children ~ age", "hours ~ s(experience, k=4)"]
        families = ["bernoulli", "ordinal", "gaussian"]
        return bj.Joint(formulas, data, families=families, observed_if={"hours": ["works"]}, survey={"weights": "w"})
    if name == "survival":
        data = bj.datasets.load("pneumonia").head(900)
        return bj.Survival("chldage ~ smoke", data, event="hospital", censoring="~ smoke", administrative="year_end")
    if name == "multilevel":
        return bj.Multilevel(
            "incidence ~ period + (1 | herd)", bj.datasets.load("cbpp"), family="binomial", trials="size"
        )
    data = bj.datasets.simulate_marked_process(40, random_seed=1)
    return bj.MarkedProcess(data, subject="subject", time="time", value="value", components=(1, 1), knots=1)


def result(name, kind):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bj.ConvergenceWarning)  # The chains are short.
        model = build(name)
        return model.fit() if kind == "fit" else model.sample(20, tune=60, chains=2, random_seed=0, progressbar=False)


def numbers(found):
    """Give the estimates of the summary's tables of parameters, and some predictions."""
    options = {"times": [1.0, 6.0]} if isinstance(found.model, bj.Survival) else {}
    tables = [table.filter(["estimate", "edf"]) for table in found._tables(0.95).values()]
    return [table.to_numpy(float).ravel().tolist() for table in [*tables, found.predict(**options).head(5)]]


KINDS = [
    (name, kind) for name in ("binary", "joint", "survival", "multilevel", "marked") for kind in ("fit", "posterior")
]

if __name__ == "__main__":
    folder = Path(__file__).with_name(f"format_{FORMAT_VERSION}")
    folder.mkdir()
    for name, kind in KINDS:
        made = result(name, kind)
        made.save(folder / f"{name}_{kind}.nc")
        (folder / f"{name}_{kind}.json").write_text(json.dumps(numbers(made)) + "\n")
