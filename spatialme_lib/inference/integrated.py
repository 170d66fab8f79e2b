"""What a fit with its latent values integrated out can still say about them, and about its data."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from spatialme_lib.errors import InputError
from spatialme_lib.fields import LerouxAR1
from spatialme_lib.fields.kalman import Smoother
from spatialme_lib.inference.compiler import log_density
from spatialme_lib.inference.criteria import deviance_criteria, pointwise_waic
from spatialme_lib.inference.posterior import draws_of
from spatialme_lib.models import ArealModel
from spatialme_lib.models.integrated import Integrated

# Draws are smoothed in batches of about this many numbers to an array, which stay in the cache.
_BATCH = 40_000


def with_latent(model: ArealModel, posterior: xr.Dataset, seed: int | None) -> xr.Dataset:
    """Add an exact draw of the predictor, the fields and the true covariate to each draw."""
    exact, rng = _integrated(model), np.random.default_rng(seed)
    lead = posterior.sizes["chain"], posterior.sizes["draw"]
    joined = {k: v.to_numpy().reshape(-1, *v.shape[2:]) for k, v in posterior.data_vars.items()}
    parts = [exact.latent(p, d, rng) for p, d in _batches(exact, joined)]
    name = exact.proxy.name if exact.proxy else ""
    names = {"predictor": "predictor", "x": f"x_{name}", "y field": "phi", "x field": f"phi_{name}"}
    for role in parts[0]:
        kind = exact.fields[role[0]] if role.endswith("field") else None
        dim = "row" if kind is None else "cell" if isinstance(kind, LerouxAR1) else "area"
        values = np.vstack([part[role] for part in parts]).reshape(*lead, -1)
        posterior[names[role]] = ("chain", "draw", dim), values
        posterior.coords[dim] = np.array(model.coords[dim])
    return posterior


def information_criteria(
    model: ArealModel, fit: xr.DataTree, seed: int | None = None, draws: int = 400
) -> pd.DataFrame:
    """DIC and WAIC, with their penalties, for each thing that a model could be asked to predict.

    Only the first row puts the same question to a naive and an adjusted model: the outcomes given
    the readings, with all else integrated out. Its WAIC predicts each outcome from all the others.
    The other rows take the latent values as known, as most software does.
    """
    exact, rng = _integrated(model), np.random.default_rng(seed)
    found = {rv.name: draws_of(fit, rv.name) for rv in exact.symbols.values() if _is_named(rv)}
    found = {name: each[:: max(1, len(each) // draws)] for name, each in found.items()}
    means = {name: each.mean(axis=0, keepdims=True) for name, each in found.items()}
    given = [_given_readings(exact, *each) for each in _batches(exact, found)]
    whole, pointwise = (np.concatenate(part) for part in zip(*given, strict=True))
    at_mean = _given_readings(exact, *exact.numbers(means.__getitem__))[0][0]
    rows = {
        "outcomes, given the readings": deviance_criteria(whole, at_mean)
        | pointwise_waic(pointwise)
    }

    latent = [exact.latent(p, d, rng) for p, d in _batches(exact, found)]
    p = exact.numbers(found.__getitem__)[0]
    pointwise, at_mean = np.empty((len(whole), 0)), 0.0
    terms = {"outcomes": ("predictor", exact.design.y, p["sigma_y"])}
    if proxy := exact.proxy:
        sd = np.broadcast_to(p["sigma_u"], p["sigma_y"].shape) / np.sqrt(proxy.information[0])
        terms["outcomes and readings"] = "x", proxy.mean, sd
    for name, (role, observed, sd) in terms.items():
        center = np.vstack([part[role] for part in latent])
        pointwise = np.hstack([pointwise, _normal(observed - center, sd**-2)])
        at_mean += _normal(observed - center.mean(axis=0), sd.mean() ** -2).sum()
        criteria = deviance_criteria(pointwise.sum(axis=1), at_mean) | pointwise_waic(pointwise)
        rows[f"{name}, given the latent values"] = criteria
    return pd.DataFrame(rows).T


def marginal_likelihood(model: ArealModel, fit: xr.DataTree, seed: int | None = None) -> pd.Series:
    """The log density of all the model's data, readings included, by bridge sampling.

    Half of the draws shape a normal proposal. `mcse` takes the others as independent.
    """
    _integrated(model)
    if any(prior.family == "Flat" for prior in model.chosen.used.values()):
        raise InputError("A model with a flat prior has no marginal likelihood.")
    draws = np.column_stack([_unconstrained(model, rv.name, fit) for rv in model.free_RVs])
    shaping, kept = np.array_split(draws, 2)
    normal = stats.multivariate_normal(shaping.mean(axis=0), np.cov(shaping, rowvar=False))
    proposed = normal.rvs(len(kept), np.random.default_rng(seed))
    density = log_density(model)
    ours, theirs = (density(points) - normal.logpdf(points) for points in (kept, proposed))
    estimate = np.median(ours)
    for _ in range(50):
        shares = special.expit(theirs - estimate), special.expit(estimate - ours)
        estimate += np.log(shares[0].mean() / shares[1].mean())
    mcse = np.sqrt(sum(stats.variation(each) ** 2 for each in shares) / len(kept))
    return pd.Series({"estimate": estimate, "mcse": mcse}, name="log marginal likelihood")


def _unconstrained(model: ArealModel, name: str, fit: xr.DataTree) -> np.ndarray:
    """A parameter's draws on the scale on which PyMC states its density."""
    values = draws_of(fit, name)
    if model.rvs_to_transforms[model[name]] is None:
        return values
    prior = model.chosen.used[name]
    if prior.family not in ("Beta", "Uniform"):
        return np.log(values)
    low, high = prior.arguments.get("lower", 0), prior.arguments.get("upper", 1)
    return special.logit((values - low) / (high - low))


def _given_readings(exact: Integrated, p: Any, d: Any) -> tuple[np.ndarray, np.ndarray]:
    """The log-density of all the outcomes, and of each one given the others."""
    readings, outcomes, shared, seen = exact.system(p, d)
    both = Smoother(readings, outcomes, shared, seen)
    alone = Smoother(readings, outcomes.silent(), 0.0, seen).logp if exact.proxy else 0.0
    weights, precision = exact.to_cells(both.weights[1]), exact.to_cells(both.precision, power=2)
    weights, precision = weights[:, exact.cell], precision[:, exact.cell]
    return both.logp - alone, _normal(weights / precision, precision)


def _normal(errors: np.ndarray, precision: Any) -> np.ndarray:
    return (np.log(precision / (2 * np.pi)) - precision * errors**2) / 2


def _batches(exact: Integrated, draws: dict[Any, np.ndarray]) -> Any:
    size, step = len(draws["Intercept"]), max(1, _BATCH // (8 * len(exact.eigenvalues)))
    for first in range(0, size, step):
        yield exact.numbers({k: v[first : first + step] for k, v in draws.items()}.__getitem__)


def _is_named(symbol: Any) -> bool:
    return getattr(symbol, "name", None) is not None


def _integrated(model: ArealModel) -> Integrated:
    if getattr(model, "integrated", None) is None:
        raise InputError("This needs a Gaussian model whose latent values are integrated out.")
    return model.integrated
