"""The options of each model class. A line says how it differs from the class's plain model."""

import bayesjoint as bj
from tests.crossed.data import NEW_PEOPLE, NEW_VISITS, PAIRS, PEOPLE, POLYGONS, VISITS
from tests.crossed.study import Option, Plain

REML = {"smoothing": "reml"}


def held(values):
    return {"smoothing": values}


# The kinds of terms, each of which is added to the outcome's formula in every class that has formulas. To save fits, a
# line below may take some along; any that none takes gets a model of its own. The equivalent inputs move the origins
# of x and z, so what depends on an origin by definition uses another column.
TERMS = {
    "an offset": Option(terms="offset(log(u))"),
    "interactions": Option(terms="g + x:g + z + x:z"),
    "transforms": Option(terms="I(x**2) + log(u) + scale(z) + I(u > 1)"),
    "polynomials": Option(terms="poly(z, 2) + ns(u, df=2)"),
    "thin plates": Option(terms="s(z, k=5) + s(u, q, k=5)"),
    "splines": Option(terms="s(z, bs='cr', k=4) + s(month, bs='cc', k=4, period=12) + s(u, bs='ps', k=5)", fit=REML),
    "surfaces": Option(terms="te(z, u, k=3) + ti(z, month, k=3)", fit=held({"te(z, u)": 5, "ti(z, month)": 9})),
    "smooths by": Option(terms="ordered + s(z, by=ordered, k=4) + s(z, by=u, k=4)", fit=REML),
    "random curves": Option(terms="s(C(month), bs='re') + s(u, g, bs='re') + s(z, g, bs='fs', k=3)", fit=REML),
    "a map": Option(terms="s(region, bs='mrf')", neighbors={"region": POLYGONS}),
    "stated priors": Option(terms="s(z, k=4)", priors={"k": "normal(0, 0.2)", "sd": "half_normal(0.5)"}),
}

SURVEY = {"weights": "sampled", "strata": "stratum", "cluster": "psu", "fpc": "population"}

TREATMENT, OUTCOME = "d ~ x + v + k", "y ~ d + x + k"
MEDIATED = [TREATMENT, "m ~ d + q", "y ~ d + m + x + k"]

BINARY = Plain(bj.JointBinary, PEOPLE, NEW_PEOPLE, formulas=[TREATMENT, OUTCOME]).with_each(
    {
        "links": Option("an offset", "smooths by", links=["logit", "cloglog"]),
        "weights": Option("a map", weights="w"),
        "four equations, robust": Option(robust=True, weights="w", formulas=[TREATMENT, "m ~ q", "s ~ q", "y ~ x + k"]),
        "two-way clusters": Option(cluster=["psu", "wave"], copula="frank"),
        "a survey": Option(terms="s(z, k=4)", survey=SURVEY),
        "one equation": Option("surfaces", formulas=OUTCOME),
        "four equations": Option("random curves", formulas=[TREATMENT, "m ~ q", "s ~ q", "y ~ x + k"]),
        "a mediator, listed last": Option(formulas=[TREATMENT, "y ~ d * x + m + k", "m ~ d + q"]),
        "varying dependence": Option(
            dependence="~ k + s(region, bs='mrf')",
            neighbors={"region": PAIRS},
            weights="w",
            fit=held({"s(region)": 30}),
        ),
        "selection": Option(formulas=["s ~ x + q", TREATMENT, OUTCOME], observed_if={"y": ["s"]}, weights="w"),
        "selection alone": Option("transforms", formulas=[TREATMENT, "y ~ x + k"], observed_if={"y": ["d"]}),
        "ridge": Option("interactions", correlation_prior="ridge"),
        "adaptive lasso": Option("polynomials", correlation_prior="adaptive_lasso"),
        "a prior on the correlation": Option("stated priors", priors={"correlation": "lkj(4)"}),
        "independent": Option("splines", copula="independent"),
        "Student's t": Option(copula="student_t(5)"),
        "Frank, varying": Option(copula="frank", dependence="~ k"),
        "Clayton, rotated": Option("thin plates", formulas=["untreated ~ x + v + k", OUTCOME], copula="clayton_90"),
        "Gumbel, nested": Option(formulas=MEDIATED, copula="nested_gumbel(d, y)"),
        "pair copula": Option(
            formulas=[TREATMENT, "m ~ q", OUTCOME], copula="pair_copula(d, gaussian)", dependence="~ k"
        ),
    },
    TERMS,
)


def outcome(family, *along, **arguments):
    """Give ``y`` a family. Any other responses are binary."""
    others = len(arguments.get("formulas", [TREATMENT, OUTCOME])) - 1
    return Option(*along, families=["bernoulli"] * others + [family], **arguments)


JOINT = Plain(bj.Joint, PEOPLE, NEW_PEOPLE, formulas=[TREATMENT, OUTCOME]).with_each(
    {
        "Gaussian": outcome(
            "gaussian", "a map", "stated priors", "an offset", dispersion={"y": "~ d + u"}, weights="w"
        ),
        "tobit": outcome(
            "gaussian", "interactions", censored={"y": {"lower": 0, "upper": 3}}, dependence="~ k", robust=True
        ),
        "lognormal, selected": outcome(
            "lognormal", formulas=[TREATMENT, "y ~ x + k"], observed_if={"y": ["d"]}, survey=SURVEY
        ),
        "gamma": outcome("gamma", "smooths by", "polynomials", copula="frank"),
        "beta alone": outcome("beta", "surfaces", "random curves", formulas=[OUTCOME], links={"y": "logit"}),
        "ordinal": outcome("ordinal", "splines", correlation_prior="ridge"),
        "Poisson, with three more": outcome("poisson", "transforms", formulas=[TREATMENT, "m ~ q", "s ~ q", OUTCOME]),
        "negative binomial": outcome("negative_binomial", "thin plates", cluster="psu"),
    },
    TERMS,
)

VISITED = {"formula": "lower ~ x + k", "event": None, "upper": "upper"}
ROUNDED = {"formula": "rounded ~ x + k", "resolution": 0.25}
JOINED = {"event": "joined_died", "formula": "joined ~ x + k", "censoring": "~ v", "administrative": "joined_closed"}
FRAIL = {"event": "joined_died", "formula": "joined ~ x + k + (1 | site)"}
QUADRATURE = {"method": "quadrature", "nodes": 9}

SURVIVAL = Plain(bj.Survival, PEOPLE, NEW_PEOPLE, formula="time ~ x + k", event="died", baseline="spline(6)").with_each(
    {
        "default baseline": Option("an offset", "smooths by", baseline="spline"),
        "weights": Option("a map", "random curves", weights="w"),
        "proportional odds": Option("transforms", link="po", robust=True),
        "a survey": Option(survey=SURVEY, censoring="~ x"),
        "probit, linear baseline": Option("splines", link="probit", baseline="linear", cluster="psu"),
        "linear time": Option("polynomials", time_scale="linear"),
        "delayed entry": Option("stated priors", entry="entry"),
        "censoring equation": Option("interactions", censoring="~ x + v", censoring_link="po"),
        "shared terms": Option("thin plates", censoring="~ x + s(z, k=5)", shared=["x", "s(z, k=5)"]),
        "all kinds of incomplete follow-up": Option(
            "surfaces", censoring="~ x", administrative="closed", entry="entry", weights="w", baseline="linear"
        ),
        "intervals": Option(terms="s(z, k=4)", **VISITED, entry="first_visit", weights="w"),
        "intervals in strata": Option(**VISITED, strata="g", link="po", cluster="psu", fit=REML),
        "rounded times": Option(**ROUNDED, censoring="~ x", shared=["x"], administrative="closed", entry="entry"),
        "rounded, changing effects": Option(**ROUNDED, time_varying=["k"], link="probit", survey=SURVEY),
        "strata": Option(strata="g", censoring="~ x", baseline="linear", weights="w"),
        "changing effects": Option(terms="s(z, k=4)", time_varying=["x", "k"], strata="g", entry="entry"),
        "changing effects, linear baseline": Option(time_varying=["x"], baseline="linear", link="po", robust=True),
        "a frailty": Option(terms="s(z, k=4)", **FRAIL, weights="w", fit=REML),
        "a frailty, intervals": Option(
            **VISITED | {"formula": "lower ~ x + k + (1 | site)"},
            link="probit",
            time_varying=["k"],
            baseline="linear",
            fit=QUADRATURE,
        ),
        "a frailty, a survey": Option(
            **FRAIL, link="po", strata="g", survey={"weights": "site_sampled", "cluster": "district"}, fit=REML
        ),
        "a frailty, delayed entry": Option(**JOINED | FRAIL, entry="joined_entry", baseline="linear", fit=QUADRATURE),
        "a copula": Option(**JOINED, copula="gaussian", entry="joined_entry", weights="w", baseline="linear"),
        "a copula, Clayton's": Option(**JOINED, copula="clayton", cluster="psu", time_varying=["k"]),
        "a copula, rounded": Option(
            **JOINED | {"formula": "joined_rounded ~ x + k"},
            resolution=0.25,
            copula="gaussian",
            strata="g",
            baseline="linear",
        ),
        "a copula, a frailty": Option(**JOINED | FRAIL, copula="gaussian", censoring_link="po", baseline="linear"),
    },
    TERMS,
)

BINOMIAL = {"family": "binomial", "trials": "trials"}
SHORT_SEARCH = {"method": "cross_entropy", "cross_entropy": {"candidates": 100, "rarity": 0.1}, "random_seed": 3}


def scored(family, *along, groups="(1 | site)", **arguments):
    """Model a ``score`` of this family."""
    return Option(*along, formula=f"score ~ x + k + {groups}", family=family, **arguments)


MULTILEVEL = Plain(
    bj.Multilevel, PEOPLE, NEW_PEOPLE, formula="passed ~ x + k + (1 | site)", family="bernoulli"
).with_each(
    {
        "weights": Option("a map", "random curves", weights="w"),
        "probit": Option("transforms", link="probit", robust=True),
        "a survey": Option(survey={"weights": "site_sampled", "cluster": "district"}),
        "binomial": Option("splines", formula="successes ~ x + k + (1 | site)", link="cloglog", **BINOMIAL),
        "Poisson": Option("an offset", "smooths by", formula="events ~ x + k + (1 | site)", family="poisson"),
        "correlated slopes": Option("interactions", formula="passed ~ x + k + (x | site)", weights="w"),
        "independent slopes": Option("stated priors", formula="passed ~ x + k + (u || site)"),
        "crossed groups": Option("surfaces", formula="passed ~ x + k + (1 | site) + homdiag(v | ward)"),
        "nested groups": Option(
            "polynomials", formula="successes ~ x + k + (1 | site/ward)", cluster="district", **BINOMIAL
        ),
        "quadrature": Option("thin plates", fit={"method": "quadrature", "nodes": 7}),
        "cross-entropy": Option(fit=SHORT_SEARCH),
        "Gaussian": scored("gaussian", "interactions", groups="(x | site)", weights="w"),
        "Gaussian, crossed": scored("gaussian", "splines", groups="(1 | site) + (1 | ward)"),
        "Gaussian, by likelihood": scored("gaussian", "an offset", dispersion="~ u", robust=True, fit={"reml": False}),
        "lognormal": scored("lognormal", survey={"weights": "site_sampled", "cluster": "district"}),
        "gamma": scored("gamma", dispersion="~ u + s(z, k=4)", fit={"method": "quadrature", "nodes": 7}),
        "beta": scored("beta", "transforms", groups="(1 | site/ward)", cluster="district"),
        "ordinal": scored("ordinal", "thin plates", groups="(x | site)", weights="w"),
        "ordinal, probit": scored("ordinal", link="probit", fit={"method": "quadrature"}),
        "negative binomial": scored("negative_binomial", "a map", dispersion="~ u"),
        "extra zeros": scored("poisson", groups="(x | site) + (1 | ward)", zero_inflation="~ v"),
        "extra zeros, negative binomial": scored("negative_binomial", zero_inflation="~ 1", robust=True),
    },
    TERMS,
)

MARKED = Plain(
    bj.MarkedProcess,
    VISITS,
    NEW_VISITS,
    subject="subject",
    time="time",
    value="value",
    domain=(0, 1),
    follow_up="end",
    components=(1, 1),
    knots=1,
).with_each(
    {
        "stated priors": Option(priors={"sd": "half_normal(0.5)", "scores: factor": "normal(0, 0.5)"}),
        "two components": Option(components=(1, 2), knots=2, domain=None, follow_up=None, fit=held([1e-4] * 4)),
        "a rectangle": Option(time=["time", "place"], domain=[(0, 1), (0, 2)], follow_up=None, fit=held([1e-3] * 4)),
    }
)

STUDIES = BINARY + JOINT + SURVIVAL + MULTILEVEL + MARKED
