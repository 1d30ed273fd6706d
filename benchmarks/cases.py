"""The models that `peers.py` times, each with the same model as a call in R."""

import json
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import designs
import pandas as pd

import bayesjoint as bj

REFERENCE = Path(__file__).parents[1] / "tests" / "reference"
_COPULAS = {"clayton": "C0", "clayton_180": "C180", "frank": "F", "gumbel": "G0", "joe": "J0", "student_t": "T"}
_MARGINS = {"gaussian": "N", "lognormal": "LN", "gamma": "GA", "negative_binomial": "NBI"}
_SURVIVAL_FAMILIES = {"ph": "-cloglog", "po": "-logit", "probit": "-probit"}
_FAMILIES = {
    "bernoulli": "binomial",
    "binomial": "binomial",
    "poisson": "poisson",
    "gaussian": "gaussian",
    "negative_binomial": "nbinom2",
    "gamma": "Gamma(link='log')",
    "beta": "beta_family",
}
_OUTCOMES = {
    "selection": ("seen", "gaussian"),
    "treatment": ("amount", "gaussian"),
    "gamma": ("cost", "gamma"),
    "counts": ("visits", "negative_binomial"),
}


@dataclass(frozen=True)
class Case:
    """A model class, its data by name, its arguments, and those of its ``fit``."""

    model: str
    data: str
    arguments: dict[str, Any]
    fit: dict[str, Any] = field(default_factory=dict)

    def load(self) -> pd.DataFrame | None:
        """Give the data, or None if they are not at hand."""
        if simulated := re.fullmatch(r"(births|slopes|outcomes|families|levels):([\d:]+)", self.data):
            return getattr(designs, simulated[1])(*map(int, simulated[2].split(":")))
        if self.data in bj.datasets.names():
            return bj.datasets.load(self.data)
        folders = [REFERENCE / "data", Path(os.environ.get("BAYESJOINT_REFERENCE_DATA", "."))]
        return next((pd.read_csv(path) for folder in folders if (path := folder / f"{self.data}.csv").exists()), None)

    def run(self, data: Any) -> Any:
        """Build and fit the model."""
        return getattr(bj, self.model)(data=data, **self.arguments).fit(**self.fit)

    def factors(self) -> list[str]:
        """List the columns that R must read as factors."""
        return re.findall(r"C\((\w+)\)", json.dumps(self.arguments))

    def peers(self) -> dict[str, str]:
        """Give the call that fits this model in each R package."""
        return {"Joint": _mixed_margins, "JointBinary": _gjrm, "Survival": _gamlss, "Multilevel": _mixed}[self.model](
            self
        )


def _in_r(formula: str) -> str:
    return re.sub(r"C\((\w+)\)", r"\1", formula).replace('bs="mrf"', 'bs="mrf", xt=list(nb=neighbors)')


def _vector(values: list[str]) -> str:
    return f"c({', '.join(map(repr, values))})"


def _gjrm(case: Case) -> dict[str, str]:
    given = case.arguments
    formulas, rule = list(given["formulas"]), given.get("observed_if", {})
    model = "B" if len(formulas) == 2 else "T"
    model += "" if not rule else "ESS" if rule.get("y3") == ["y1"] else "SS"
    options = [f"margins={_vector(given.get('links', ['probit'] * len(formulas)))}", f"model='{model}'"]
    if "dependence" in given:
        formulas += [given["dependence"]] * 3
        options.append("Chol=TRUE")
    if "copula" in given:
        options.append(f"copula='{_COPULAS[given['copula']]}'")
    if "weights" in given:
        options.append(f"weights={given['weights']}")
    call = f"gjrm(list({', '.join(map(_in_r, formulas))}), data=data, {', '.join(options)}"
    if given.get("correlation_prior") == "adaptive_lasso":
        return {"GJRM": f"{call}, penCor='alasso', w.alasso=tail(coef({call})), 3))"}
    return {"GJRM": call + (f", penCor='{given['correlation_prior']}')" if "correlation_prior" in given else ")")}


def _mixed_margins(case: Case) -> dict[str, str]:
    """Write a binary equation and another, with the first as a treatment or as a selector."""
    given = case.arguments
    first, second = map(_in_r, given["formulas"])
    margin = _MARGINS[given["families"][1]]
    model = "BSS" if "observed_if" in given else "B"
    calls = {"GJRM": f"gjrm(list({first}, {second}), data=data, margins=c('probit', '{margin}'), model='{model}')"}
    if margin == "N" and "s(" not in first + second:
        calls["sampleSelection"] = f"{'selection' if model == 'BSS' else 'treatReg'}({first}, {second}, data=data)"
    return calls


def _gamlss(case: Case) -> dict[str, str]:
    given = case.arguments
    time, right_side = given["formula"].split("~")
    baseline = f"s({time if given.get('time_scale') == 'linear' else f'log({time})'}, bs='mpi')"
    sides = [right_side] + ([given["censoring"].lstrip("~")] if "censoring" in given else [])
    formulas = ", ".join(f"{time} ~ {baseline} + {_in_r(side)}" for side in sides)
    shared = [re.sub(r"s\((\w+)\)", r"\1", term) for term in given.get("shared", [])]
    informative = f", informative='yes', inform.cov={_vector(shared)}" if shared else ""
    family = _SURVIVAL_FAMILIES[given["link"]]
    return {"GJRM": f"gamlss(list({formulas}), data=data, family='{family}', cens={given['event']}{informative})"}


def _mixed(case: Case) -> dict[str, str]:
    given = case.arguments
    response, right_side = _in_r(given["formula"]).split("~")
    if "trials" in given:
        response = f"cbind({response}, {given['trials']} - {response})"
    family = given["family"]
    start = f"{response} ~ {right_side}, data=data"
    if family == "ordinal":  # glmmTMB has no such family.
        return {"ordinal": f"clmm(factor({response}) ~ {right_side}, data=data, nAGQ={case.fit.get('nodes', 1)})"}
    if case.fit.get("method") == "quadrature":
        return {"lme4": f"glmer({start}, family={_FAMILIES[family]}, nAGQ={case.fit['nodes']})"}
    reml = f"REML={str(family == 'gaussian' and case.fit.get('reml', True)).upper()}"
    further = f"dispformula={given.get('dispersion', '~1')}, ziformula={given.get('zero_inflation', '~0')}"
    control = f"control=glmmTMBControl(parallel={os.cpu_count()})"
    calls = {"glmmTMB": f"glmmTMB({start}, family={_FAMILIES[family]}, {further}, {reml}, {control})"}
    if family == "gaussian":
        return {"lme4": f"lmer({start}, {reml})"} | calls
    is_plain = family in ("bernoulli", "binomial", "poisson") and "zero_inflation" not in given
    return ({"lme4": f"glmer({start}, family={_FAMILIES[family]})"} if is_plain else {}) | calls


def all_cases() -> dict[str, Case]:
    """Give the reference cases of GJRM, lme4 and glmmTMB, and the large ones."""
    cases = {}
    for path in sorted((REFERENCE / "cases").glob("*.json")):
        stored = json.loads(path.read_text())
        maps = {k: json.loads((REFERENCE / "data" / v).read_text()) for k, v in stored.get("neighbors", {}).items()}
        if stored["peer"] in ("GJRM", "lme4", "glmmTMB") and stored["model"] != "Joint":
            arguments = stored["arguments"] | ({"neighbors": maps} if maps else {})
            cases[path.stem] = Case(
                stored["model"], stored["data"].removesuffix(".csv"), arguments, stored.get("fit", {})
            )
    linear = [f"{y} ~ nonwhite + smoker + gained + age" for y in designs.RESPONSES]
    smooth = [
        f'{y} ~ nonwhite + smoker + s(gained, k=20) + s(age, k=20) + s(county, bs="mrf")' for y in designs.RESPONSES
    ]
    slope = {"formula": "y ~ x + z + (1 + x | g)", "family": "bernoulli"}
    for name, (response, family) in _OUTCOMES.items():
        selected = {"observed_if": {response: ["d"]}} if response == "seen" else {}
        for kind, terms in (("linear", "x + u"), ("smooth", "s(x) + s(u)")):
            formulas = [f"d ~ z + {terms}", f"{response} ~ {'' if selected else 'd + '}{terms}"]
            if kind == "smooth" or family == "gaussian":
                arguments = {"formulas": formulas, "families": ["bernoulli", family]} | selected
                cases[f"margins_{name}_{kind}"] = Case("Joint", "outcomes:50000", arguments)
    for name, arguments in designs.FAMILIES.items():
        for kind, brackets in (("intercepts", "(1 | g)"), ("slopes", "(1 + x | g)")):
            formula = f"{name}_{kind} ~ x + z + {brackets}"
            cases[f"large_{name}_{kind}"] = Case("Multilevel", "families:100000", {"formula": formula} | arguments)
    return cases | {
        "large_linear": Case("JointBinary", "births:61426", {"formulas": linear}),
        "large_spatial": Case(
            "JointBinary", "births:61426", {"formulas": smooth, "neighbors": {"county": designs.counties()}}
        ),
        "multilevel_large": Case("Multilevel", "slopes:100000", slope),
    }
