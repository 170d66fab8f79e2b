"""A report's paragraph of methods and its references, as plain text that is ready to paste."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from importlib.metadata import version
from typing import Any

from spatialme_lib.errors import listing
from spatialme_lib.models import ArealModel
from spatialme_lib.models.trend import with_trends
from spatialme_lib.results.convergence import convergence
from spatialme_tools.reports.fitting import Fitted
from spatialme_tools.reports.points import PointAnalysis

REFERENCES = {
    "Abril-Pla et al. 2023": "Abril-Pla, O. et al. (2023). PyMC: a modern and comprehensive "
    "probabilistic programming framework in Python. PeerJ Computer Science. "
    "doi:10.7717/peerj-cs.1516",
    "Donegan 2021": "Donegan, C. (2021). Spatial measurement error models. Vignette of the R "
    "package geostan.",
    "Zhang et al. 2021": "Zhang, K., Liu, J., Liu, Y., Zhang, P. and Carroll, R. J. (2021). "
    "Bayesian adjustment for measurement error in an offset variable in a Poisson regression "
    "model. Statistical Modelling.",
    "de Oliveira et al. 2021": "de Oliveira, G. L. et al. (2021). Estimating underreporting of "
    "leprosy in Brazil using a Bayesian approach. PLoS Neglected Tropical Diseases. "
    "doi:10.1371/journal.pntd.0009700",
    "Szpiro et al. 2010": "Szpiro, A. A., Sheppard, L. and Lumley, T. (2010). Efficient "
    "measurement error correction with spatially misaligned data. UW Biostatistics "
    "Working Paper Series, 350.",
}
_COLUMN_FIELDS = ("se", "moe", "base", "sd")
_FAMILIES = {
    **{"gaussian": "a linear", "poisson": "a Poisson", "binomial": "a binomial logistic"},
    **{"nb1": "a negative binomial (NB1)", "nb2": "a negative binomial (NB2)"},
    "share": "a logistic-normal",
    "zip": "a zero-inflated Poisson",
}
_FIELDS = {
    **{"iid": "independent normal", "student_t": "independent Student-t", "bym2": "BYM2"},
    **{"car": "proper conditional autoregressive (CAR)", "sar": "simultaneous autoregressive"},
    **{"icar": "intrinsic conditional autoregressive", "leroux": "Leroux"},
    "leroux_ar1": "Leroux, first-order autoregressive in time,",
    "ar1": "independent, first-order autoregressive in time,",
}


def of_areas(fitted: Fitted, beside_priors: bool = False) -> str:
    """The data, the model, its errors, the sampling and the software.

    It lists the priors too, unless it stands beside their table.
    """
    analysis = fitted.analysis
    fit = fitted.fits[fitted.final]
    s = analysis.settings
    design = analysis.design
    model = analysis.models[fitted.final]
    areas = design.rows.areas
    units = len(set(design.rows.area[design.fitted]))
    said = [f"We fitted {_FAMILIES[design.family.name]} regression, {s.formula}, to {units:,} "]
    said[0] += "areas" if s.area else "rows"
    if s.time:
        said[0] += f" in {design.rows.table[s.time].nunique()} periods"
    said[0] += f" (those with {s.where})." if s.where else "."
    if s.strata:
        said.append(
            f"The offset was the log of the expected count, by indirect standardisation for "
            f"{listing(s.strata)}, with reference rates from these same areas taken as known."
        )
    elif s.exposure:
        role = "The number of trials was" if s.family == "binomial" else "The offset was the log of"
        said.append(f"{role} {s.exposure}.")
    if design.censored.any():
        said.append(f"Suppressed counts ({design.censored.sum():,}) were treated as censored.")
    if s.field != "none":
        said.append(f"The random effects of the areas had {_FIELDS[s.field]} priors.")
    if design.groups:
        said.append(f"Each level of {listing(design.groups)} had a normal random intercept.")
    spatial = s.field not in ("none", "iid", "student_t", "ar1") or s.errors or design.lags
    if areas.geometry is not None and spatial:
        said.append("Areas whose boundaries touch were neighbours.")
    if design.lags:
        said.append(
            "A lag was the mean among an area's neighbours in the data, or for an area with none, "
            "its own value."
        )
    if isinstance(model, ArealModel):
        said += _described(model.error_models)
        said += _dependence(model, s.errors)
    if isinstance(model, ArealModel) and set(model.true_terms) - set(model.errors):
        said.append("Every term of a covariate with error was computed from its true values.")
    if analysis.scales:
        said.append(f"Percentages were modelled as proportions ({listing(analysis.scales)}).")
    if not isinstance(model, ArealModel):
        said.append("Estimates are by maximum likelihood, with 95% Wald intervals.")
        if s.cluster:
            said.append(
                f"Standard errors were clustered by {s.cluster}, with the cluster jackknife, and "
                f"the intervals used Student's t with {model.degrees} degrees of freedom."
            )
        return " ".join([*said, f"We used spatialme {version('spatialme')}."])
    if s.errors:
        said.append("The naive model took the recorded values as exact.")
        if design.estimated:
            said.append("It estimated one variance for the outcome's own noise.")
        if analysis.naive_lacks:
            said.append(f"It left out the rows with a blank covariate ({analysis.naive_lacks:,}).")
    if analysis.sweeps:
        names = listing(each.variable for each in analysis.sweeps)
        said.append(f"We also refitted under a range of assumed normal errors in {names}.")
    listed = "; ".join(f"{name} ~ {prior}" for name, prior in model.chosen.used.items())
    posterior: Any = fit
    check = convergence(posterior)
    facts = posterior.attrs
    said += [
        "The table gives the priors." if beside_priors else f"The priors were: {listed}.",
        f"We ran {facts['chains']} chains of the No-U-Turn sampler, each for {facts['draws']:,} "
        f"draws after {facts['tune']:,} to warm up (seed {fitted.seed}). The largest R-hat was "
        f"{check.r_hat:.3f}, the smallest bulk effective sample size {check.ess:,.0f}, and there "
        f"were {check.divergences} divergences. Intervals are central 95% credible intervals.",
    ]
    transitions = posterior["sample_stats"].get("transitions")
    if transitions is not None and (each := int(transitions.max())) > 1:
        said.append(f"The chains made {each} transitions from each draw to the next.")
    ours = f"spatialme {version('spatialme')}"
    pymc = f"PyMC {version('pymc')} (Abril-Pla et al. 2023)"
    if facts["backend"] == "numba":
        said.append(f"We used {ours}, {pymc} and nutpie {version('nutpie')}.")
    else:
        said.append(f"We used {ours} and {pymc}.")
    return " ".join(said)


def priors(fitted: Fitted) -> list[tuple[str, str]]:
    """The parameters that have each prior. A long list of a category's levels takes one row."""
    model = fitted.analysis.models[fitted.final]
    if not isinstance(model, ArealModel):
        return []
    by_term = defaultdict(list)
    for name, prior in model.chosen.used.items():
        by_term[re.sub(r"\[T\..*?\]", "", name)].append((name, prior))
    by_prior = defaultdict(list)
    for term, levels in by_term.items():
        if len(levels) <= 3:
            for name, prior in levels:
                by_prior[str(prior)].append(name)
            continue
        ordered = sorted((each for _, each in levels), key=lambda each: [*each.arguments.values()])
        ends = dict.fromkeys(map(str, (ordered[0], ordered[-1])))
        by_prior[" to ".join(ends)].append(f"{term} ({len(levels)} levels)")
    return [(", ".join(names), prior) for prior, names in by_prior.items()]


def _all(names: Collection[object]) -> str:
    *first, last = map(str, names)
    return f"{', '.join(first)} and {last}" if first else last


def _described(errors: Mapping[str, Any]) -> list[str]:
    """Error models that differ only in their columns share one description."""
    alike = defaultdict(list)
    for name, error in errors.items():
        columns = {key: getattr(error, key, None) for key in _COLUMN_FIELDS}
        marks = {key: f"<{key}>" for key, column in columns.items() if isinstance(column, str)}
        alike[replace(error, **marks).describe("<name>")].append((name, error))
    said = []
    for sentence, members in alike.items():
        if len(members) == 1:
            said += [error.describe(name) for name, error in members]
            continue
        for key in _COLUMN_FIELDS:
            used = [getattr(error, key, None) for _, error in members]
            own = f"{_all(used)} respectively" if len(set(used)) > 1 else str(used[0])
            sentence = sentence.replace(f"<{key}>", own)
        names = _all([name for name, _ in members])
        lead = "Each of" if sentence.startswith("<name>") else "each of"
        said.append(sentence.replace("<name>", f"{lead} {names}"))
    return said


def _dependence(model: ArealModel, errors: Mapping[str, Any]) -> list[str]:
    """What the true covariates' priors depend on, and any correlations between errors."""
    said = []
    trends = {name: term.trend for name, term in with_trends(model.errors).items()}
    usual = [name for name in trends if errors[name].covariates is None]
    if any(trends[name].slopes for name in usual):
        said.append(f"The priors of {_all(usual)} were regressions on the exact terms, if any.")
    joint = [
        name
        for name in trends
        if any(name in (k, *t.parents) for k, t in trends.items() if t.parents)
    ]
    if joint:
        said.append(
            f"The true values of {_all(joint)} had a joint prior, in which each also depended on "
            "those before it."
        )
    for name, error in errors.items():
        for other, value in (getattr(error, "correlation", None) or {}).items():
            said.append(f"The errors of {name} and {other} had a correlation of {value:g}.")
    return said


def of_points(analysis: PointAnalysis, resamples: int, seed: int) -> str:
    """The same for a kriged exposure."""
    s = analysis.settings
    model = analysis.model
    errors = "spatially correlated" if s["correlated_outcomes"] else "independent"
    how = "by least squares"
    if s["family"] != "gaussian":
        role = "trials" if s["family"] == "binomial" else "people at risk"
        how = f"as {_FAMILIES[s['family']]} regression by maximum likelihood"
        if s["offset"]:
            how += f", with {s['offset']} as the {role}"
    return (
        f"We predicted {model.name} at {len(analysis.fit.w):,} sites from {len(model.values):,} "
        f"monitors by universal kriging, with the {s['covariance']} covariance, a nugget, and a "
        f"trend in {s['trend'] or 'the coordinates'}, fitted by maximum likelihood. "
        + (f"Rows were restricted to {s['where']}. " if s["where"] else "")
        + f"We then fitted {s['formula']} {how}, taking the outcome's own errors as "
        f"{errors}. Estimates were corrected for median bias, and 95% intervals found from the "
        "quantiles of a "
        f"parametric bootstrap of both stages with {resamples:,} resamples (seed {seed}; Szpiro et "
        f"al. 2010). No priors were used. We used spatialme {version('spatialme')}, NumPy "
        f"{version('numpy')} and SciPy {version('scipy')}."
    )


def references(paragraph: str) -> list[str]:
    """The works that a paragraph cites."""
    return [entry for key, entry in REFERENCES.items() if key in paragraph]
