"""`python stock_pymc.py FOLDER`: speed.py's job with PyMC and nutpie, in Stan's forms."""

import json
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import nutpie
import pyarrow
import pymc as pm
import pytensor.tensor as pt
from cases import basis, build
from measure import tell
from scipy.special import logit

from spatialme_fast.program import rebuild


def car(name: str, d: SimpleNamespace, x: Any, rho: Any, tau: Any) -> None:
    """The density over pairs of neighbours, which is faster than `pm.CAR` and allows islands."""
    form = (d.d * x**2).sum() - 2 * rho * (x[d.a - 1] * x[d.b - 1]).sum()
    log_det = d.n * pt.log(tau) + pt.log1p(-rho * vars(d)["lambda"]).sum()
    pm.Potential(f"car_{name}", 0.5 * (log_det - tau * form))


def poisson(d: SimpleNamespace, log_mean: Any) -> None:
    """The likelihood, less its constant."""
    pm.Potential("y", (d.y * log_mean - pt.exp(log_mean)).sum())


def georgia(d: SimpleNamespace) -> None:
    """The counts are large, so the field is centred on the regression."""
    tau_x = pm.HalfStudentT("sigma_insurance", nu=10, sigma=40) ** -2
    mu_x, rho_x = pm.Normal("mu_insurance", 0, 100), pm.Uniform("rho_insurance", -1, 1)
    logit_x, log_rate = pm.Flat("logit_x", shape=d.n), pm.Flat("log_rate", shape=d.n)
    car("x", d, logit_x - mu_x, rho_x, tau_x)
    x = pm.math.invlogit(logit_x)
    pm.Normal("z", x, d.se, observed=d.z)
    mean = pm.Normal("Intercept", -4.2, 5) + pm.Normal("insurance", 0, 15) * (x - x.mean())
    tau = pm.HalfStudentT("sigma", nu=10, sigma=3) ** -2
    car("phi", d, log_rate - mean, pm.Uniform("rho", -1, 1), tau)
    poisson(d, d.log_exposure + log_rate)


def michigan(d: SimpleNamespace) -> None:
    """The covariates are centred and made uncorrelated."""
    eta, free, means = pm.Flat("eta", shape=d.n), pm.Flat("free_beta", shape=3), d.X.mean(axis=0)
    car("eta", d, eta, pm.Beta("rho_eta", *d.shapes), pm.Uniform("sigma_eta", 0, 10) ** -2)
    level, beta = d.overall + pm.Flat("free_level") / 5, pm.Deterministic("beta", d.basis @ free)
    intercept = pm.Deterministic("Intercept", level - means @ beta)
    pm.Potential("priors", -0.5 * (intercept**2 + (beta**2).sum()) / 100**2)
    odds = np.exp(-d.state_logit) * pt.exp(-eta)[d.county - 1]
    poisson(d, d.log_exposure + level + ((d.X - means) @ d.basis) @ free - pt.log1p(odds))


def new_york(d: SimpleNamespace) -> None:
    """The field is partly centred; as usually written, the model does not converge."""
    psi, tau, rho = pm.Gamma("psi", 1, 0.01), pm.Gamma("tau", 2, 2), pm.Uniform("rho", -1, 1)
    beta = pm.Deterministic("beta", d.basis @ pm.Flat("free_beta", shape=4))
    level, means = d.overall + pm.Flat("free_level") / 5, d.X.mean(axis=0)
    linear, whole, linked = level + (d.X - means) @ beta, d.d.sum(), d.degrees.sum()
    information = d.rough_information / (1 + d.rough_information / psi)
    total, held = information + tau * d.d, whole - rho * linked
    trust = information.sum() / (information.sum() + tau * (held + 0.03 * rho * linked))
    nearby = d.degrees * (d.smooth - level - d.smooth_X @ beta)
    pull = information * (d.rough - linear) + tau * rho * trust * nearby
    seen = pull / total + pm.Flat("free_phi", shape=d.n) / pt.sqrt(total)
    stretch, weighted = pt.sqrt(whole / held), d.d @ seen
    shift = stretch * weighted / whole - (weighted - rho * (d.degrees @ seen)) / held
    pm.Deterministic("Intercept", level - shift - means @ beta)
    pm.Potential("jacobian", pt.log(stretch) - 0.5 * pt.log(total).sum())
    car("phi", d, seen + shift, rho, tau)
    pm.NegativeBinomial("y", mu=pt.exp(d.log_exposure + linear + seen), alpha=psi, observed=d.y)


def gaussian(d: SimpleNamespace) -> None:
    """The field is partly centred."""
    sigma = pm.Gamma("sigma", 4, 30)
    sigma_y = pm.Gamma("sigma_y", 4, 30)
    rho = pm.Uniform("rho", -1, 1)
    beta = pm.Deterministic("beta", d.basis @ pm.Flat("free_beta", shape=2))
    level = d.y.mean() + pm.Flat("free_level") / 5
    pm.Deterministic("Intercept", level - d.X.mean(axis=0) @ beta)
    left = d.y - level - (d.X - d.X.mean(axis=0)) @ beta
    total = sigma_y**-2 + (np.ones(d.n) if d.is_sar else d.d) * sigma**-2
    phi = sigma_y**-2 * left / total + pm.Flat("free_phi", shape=d.n) / pt.sqrt(total)
    pm.Potential("jacobian", -0.5 * pt.log(total).sum())
    pm.Potential("y", pm.logp(pm.Normal.dist(phi, sigma_y), left).sum())
    if d.is_sar:
        rows = np.repeat(np.arange(d.n), np.diff(d.starts))
        nearby = pt.zeros(d.n)[rows].inc(d.shares * phi[d.columns - 1])
        log_det = pt.log1p(-rho * vars(d)["lambda"]).sum()
        pm.Potential("sar", pm.logp(pm.Normal.dist(rho * nearby, sigma), phi).sum() + log_det)
    else:
        car("phi", d, phi, rho, sigma**-2)


def five_shares(_: SimpleNamespace) -> None:
    """The library's plain PyMC density, with uncorrelated slopes and the field centred on them."""
    with pm.Model(model=None):
        plain = build("five_shares")
        logp = plain.logp()
        plain_values = plain.replace_rvs_by_values(plain.free_RVs)
        true = plain.replace_rvs_by_values([plain[f"x_{name}"] for name in plain.design.X])
        start = plain.initial_point()
    X = plain.design.X.to_numpy()
    for k, name in enumerate(plain.design.X):
        start[f"latent_{name}"] = logit(X[:, k].clip(0.005))
    start["phi"] = np.log((plain.design.y + 0.5) / plain.design.exposure)
    start["Intercept"] = start["phi"].mean()
    free = {
        value: pm.Flat(f"free_{rv.name}", shape=start[value.name].shape, initval=start[value.name])
        for rv, value in plain.rvs_to_values.items()
        if rv in plain.free_RVs
    }
    intercept, beta, phi = (plain.rvs_to_values[plain[n]] for n in ("Intercept", "beta", "phi"))
    free[beta] = basis(X) @ free[beta]
    free[intercept] -= X.mean(axis=0) @ free[beta]
    free[phi] -= free[intercept] + sum(free[beta][k] * x for k, x in enumerate(rebuild(true, free)))
    logp, *values = rebuild([logp, *plain_values], free)
    pm.Potential("all", logp)
    for rv, value in zip(plain.free_RVs, values, strict=True):
        if rv.ndim == 0 or rv.name == "beta":
            pm.Deterministic(rv.name, value)


if __name__ == "__main__":
    job = json.loads(Path(sys.argv[1], "job.json").read_text())
    data = {name: np.array(v) if isinstance(v, list) else v for name, v in job["data"].items()}
    with pm.Model(check_bounds=False) as model:
        globals()[job["program"]](SimpleNamespace(**data))
    compiled = nutpie.compile_pymc_model(model)
    for seed in job["seeds"]:
        began, sizes = time.time(), {name: job[name] for name in ("draws", "tune", "cores")}
        options = {"chains": 4, "seed": seed, "progress_bar": False, "return_raw_trace": True}
        chains, stats = nutpie.sample(compiled, **options, **sizes).get_arrow_trace()
        seconds, kept = time.time() - began, slice(job["tune"], None)
        draws = [
            np.column_stack([c[name][kept].tolist() for name in job["names"]])
            for c in map(pyarrow.record_batch, chains)
        ]
        divergences = sum(
            sum(pyarrow.array(each.column("diverging"))[kept].tolist()) for each in stats
        )
        tell(
            seconds=seconds, divergences=divergences, draws=np.transpose(draws, (2, 0, 1)).tolist()
        )
