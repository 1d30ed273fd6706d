"""A methods paragraph, written from the model, and the works that it cites."""

import re
from collections.abc import Iterable, Iterator
from functools import singledispatch
from pathlib import Path

import numpy as np

from bayesjoint.data.columns import label
from bayesjoint.estimation.integrators.laplace import LaplaceIntegrator
from bayesjoint.reports.fitted import Fitted
from bayesjoint.reports.terms import curves
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.groups.specification import GroupedSpecification
from bayesjoint.specifications.joint.specification import JointSpecification
from bayesjoint.specifications.marked.specification import MarkedSpecification
from bayesjoint.specifications.multilevel.specification import MultilevelSpecification
from bayesjoint.specifications.responses import Response
from bayesjoint.specifications.survival.specification import LINK_NAMES, SurvivalSpecification
from bayesjoint.storage.provenance import Provenance

_CRITERIA = {"aic": "AIC (Filippou, Marra and Radice 2017)", "reml": "REML (Wood 2011)"}


def methods(fitted: Fitted[Specification], provenance: Provenance) -> str:
    """Describe the model, how it was estimated, and where its intervals come from."""
    estimation = _maximization(fitted, provenance) if fitted.chains is None else _sampling(fitted)
    software = " ".join(filter(None, ["bayesjoint", provenance.versions.get("bayesjoint")]))
    sentences = [*_model(fitted.stated), *_smoothness(fitted), *estimation, *_design(fitted)]
    return " ".join([*sentences, f"The software was {software}."])


def bibliography() -> dict[str, str]:
    """Give each work by the way it is cited."""
    text = Path(__file__).with_name("bibliography.md").read_text(encoding="utf-8")
    return dict(re.findall(r"^- \*\*(.+?)\.\*\* (.+)$", text, re.MULTILINE))


def references_in(text: str) -> list[str]:
    """List the works that some text cites in parentheses."""
    return [work for citation, work in bibliography().items() if f"({citation})" in text]


def _and(items: Iterable[object]) -> str:
    *others, last = dict.fromkeys(map(str, items))
    return f"{', '.join(others)} and {last}" if others else last


def _response(margin: Response) -> str:
    family = "binary" if margin.family.binary else margin.family
    return f"{margin.name} ({family}, {margin.family.link.name} link)"


@singledispatch
def _model(specification: Specification) -> Iterator[str]:
    yield f"The model was a {specification.headline[0].lower()}."


@_model.register
def _joint(specification: JointSpecification) -> Iterator[str]:
    equations = specification.equations
    responses = _and(map(_response, equations.margins.values()))
    if equations.dependence:
        yield f"We modelled {responses} jointly, by the {equations.copula.label} (Filippou 2017)."
    else:
        yield f"We fitted {'independent regressions' if equations.pairs else 'a regression'} of {responses}."
    for name, margin in equations.margins.items():
        if equations.dependence and (parents := equations.structure.parents[name]):
            yield f"The equation of {name} took {_and(parents)} as endogenous."
        if selectors := equations.structure.selectors[name]:
            rules = _and(f"{y} was {label(value)}" for y, value in selectors.items())
            allowed = ", and the model allowed for that selection (Heckman 1979)" * bool(equations.dependence)
            yield f"The response {name} was seen only where {rules}{allowed}."
        if margin.is_censored:
            yield f"The response {name} was {margin.censoring} (Tobin 1958)."
        if margin.dispersion in equations.varying_dispersions:
            columns = equations.formulas[str(margin.dispersion)].columns
            yield f"The {margin.family.dispersion} of {name} varied with {_and(columns)}."
    if equations.dependence_columns:
        yield f"The dependence varied with {_and(equations.dependence_columns)}."
    if shrinkage := specification.shrinkage:
        kind = shrinkage.kind.replace("_", " ")
        yield f"The correlations were shrunk by the {kind} penalty, at a strength chosen by AIC."


@_model.register
def _survival(specification: SurvivalSpecification) -> Iterator[str]:
    equations = specification.equations
    columns = equations.columns
    basis = specification.baselines["event"].basis
    baseline = f"{'linear' if basis.linear else 'an increasing spline'} in {'log ' * basis.log_time}time"
    strata = f", one for each level of {equations.strata}" if equations.strata else ""
    yield (
        f"We fitted a {LINK_NAMES[equations.links['event']]} model to {columns.time}, with a baseline that was"
        f" {baseline}{strata} (Dettoni, Marra and Radice 2020)."
    )
    if columns.upper:
        yield f"Each time was known to lie between {columns.time} and {columns.upper}."
    if columns.resolution:
        yield f"Times were taken as rounded up to steps of {columns.resolution:g}."
    if columns.entry:
        yield f"The likelihood was conditional on survival until {columns.entry}."
    if equations.varying:
        yield f"The effect of {_and(equations.varying)} changed with time (Royston and Parmar 2002)."
    if link := equations.links.get("censoring"):
        shared = f", which shared the effects of {_and(equations.shared)}" if equations.shared else ""
        yield f"The censoring time had a {LINK_NAMES[link]} equation of its own{shared}."
    if equations.copula:
        yield f"The {equations.copula.label} joined the two times (Czado and Van Keilegom 2023)."
    if specification.terms:
        yield f"The event's equation had normal frailties for {_groups(specification)}."


@_model.register
def _multilevel(specification: MultilevelSpecification) -> Iterator[str]:
    equations = specification.equations
    yield f"We fitted a mixed model to {_response(equations.margin)}, with normal effects for {_groups(specification)}."
    if (name := equations.margin.dispersion) in equations.varying:
        yield f"Its {specification.family.dispersion} varied with {_and(equations.formulas[str(name)].columns)}."
    if equations.zeros:
        yield "Extra zeros had a logit equation of their own (Lambert 1992)."


@_model.register
def _marked(specification: MarkedSpecification) -> Iterator[str]:
    timing, values = specification.parameters.components
    yield (
        f"We modelled when {len(specification.subjects):,} subjects were observed by a log-Gaussian Cox process, and"
        f" their {specification.columns.value} by a Gaussian process, with {timing} + {values} spline components"
        " whose scores were jointly normal (Gervini and Baur 2018)."
    )
    yield "The scores were integrated out by Laplace's method (Tierney and Kadane 1986)."


def _groups(specification: GroupedSpecification) -> str:
    return _and(f"the {len(term.levels):,} levels of {term.group}" for term in specification.terms)


def _smoothness(fitted: Fitted[Specification]) -> Iterator[str]:
    if not len(fitted.estimate.smoothing_parameters):
        return
    if smooths := curves(fitted.specification.layout):
        yield f"Penalties applied to {_and(each.term.label for each in smooths)} (Wood 2017)."
    if fitted.chains is not None and fitted.options["smoothing"] is None:
        yield "Each penalty was a normal prior, whose scale was sampled unless its own prior fixed it."
        return
    rule = fitted.smoothing_rule
    chosen = np.isnan(rule.fixed)
    if not chosen.any():
        yield "The smoothing parameters were held at stated values."
    else:
        which = "Smoothing parameters" if chosen.all() else "Smoothing parameters that were not stated"
        yield f"{which} were chosen by {_CRITERIA[rule.criterion]}."


def _maximization(fitted: Fitted[Specification], provenance: Provenance) -> Iterator[str]:
    specification = fitted.stated
    integrator = specification.integrator
    is_penalized = bool(len(fitted.estimate.smoothing_parameters))
    has_priors = any(prior.stated for block in specification.blocks for _, prior in block.describe())
    kind = "pairwise likelihood in two stages (Zhao and Joe 2005)" if specification.composite else "likelihood"
    if isinstance(integrator, LaplaceIntegrator) and integrator.reml:
        kind = "restricted likelihood (Patterson and Thompson 1971)"
    yield f"The estimates maximize the {'penalized ' * is_penalized}{kind}{', times the stated priors' * has_priors}."
    if isinstance(specification, GroupedSpecification) and specification.terms:
        yield f"The groups' effects were integrated out {_integral(specification, fitted)}."
    if replicates := provenance.random_options.get("replicates"):
        yield f"Intervals are percentiles of {replicates} refits to resampled subjects (Davison and Hinkley 1997)."
    else:
        known = ", with the smoothing parameters taken as known" * is_penalized
        yield f"Intervals come from the Gaussian approximation at that maximum{known}."
    if (
        isinstance(specification, MultilevelSpecification)
        and specification.family.normal
        and not specification.sampling
    ):
        yield "Those of the coefficients use t distributions (Satterthwaite 1946)."


def _integral(specification: GroupedSpecification, fitted: Fitted[Specification]) -> str:
    method = fitted.options.get("method")
    if method == "cross_entropy":
        return "by sampling, in a cross-entropy search (Bee, Espa, Giuliani and Santi 2016)"
    if specification.loglik.likelihood.quadratic:
        return "exactly"
    if method == "quadrature":
        return f"by adaptive quadrature with {fitted.estimate.nodes} nodes along each (Pinheiro and Chao 2006)"
    return "by Laplace's method (Tierney and Kadane 1986)"


def _sampling(fitted: Fitted[Specification]) -> Iterator[str]:
    assert fitted.chains is not None
    chains, draws = fitted.chains.states.shape[:2]
    yield (
        f"We sampled the posterior with the No-U-Turn sampler (Hoffman and Gelman 2014), in {chains}"
        f" chain{'s' * (chains > 1)} of {draws:,} draws after warm-up, and judged them by R-hat and effective sample"
        " sizes (Vehtari et al. 2021)."
    )
    yield "Estimates are posterior means, and intervals are central."


def _design(fitted: Fitted[Specification]) -> Iterator[str]:
    if (design := fitted.stated.sampling) is None:
        return
    columns = design.columns
    if design.strata is not None:
        roles = {"weights": columns.weights, "strata": columns.strata, "primary units": " ".join(columns.clusters)}
        parts = ", ".join(f"{role} {name}" for role, name in roles.items() if name)
        kind = f"for the survey's design{f', with {parts}' * bool(parts)} (Binder 1983)"
    elif len(columns.clusters) == 2:
        kind = f"clustered by {_and(columns.clusters)} (Cameron, Gelbach and Miller 2011)"
    elif columns.clusters:
        kind = f"clustered by {columns.clusters[0]} (Liang and Zeger 1986)"
    else:
        kind = "for independent units (White 1982)"
    yield f"The covariance was the sandwich estimate {kind}, on {design.degrees_of_freedom:,.0f} degrees of freedom."
    if fitted.chains is not None:
        yield "The draws were rescaled to that covariance (Williams and Savitsky 2021)."
