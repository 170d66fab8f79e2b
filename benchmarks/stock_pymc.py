"""`python stock_pymc.py FOLDER sparse|dense`: speed.py's job, with `pm.CAR` and nutpie."""

import json
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from measure import tell
from scipy import sparse


def car(name: str, d: SimpleNamespace, mu: Any, rho: Any, tau: Any) -> Any:
    """`pm.CAR` takes no islands, so those get the independent normals that they have elsewhere."""
    linked = d.degrees > 0
    upper = sparse.csr_matrix((np.ones(d.pairs), (d.a - 1, d.b - 1)), shape=(d.n, d.n))
    W = (upper + upper.T)[linked][:, linked]
    W, mu = W if d.sparse else W.toarray(), pt.zeros(d.n) + mu
    field = pm.CAR(name, mu=mu[linked], W=W, alpha=rho, tau=tau)
    if linked.all():
        return field
    islands = pm.Normal(f"{name}_islands", mu[~linked], tau=tau)
    return pt.concatenate([field, islands])[np.argsort(np.argsort(~linked, kind="stable"))]


def georgia(d: SimpleNamespace) -> None:
    """The counts are large, so the field is centred on the regression."""
    tau_x = pm.HalfStudentT("sigma_insurance", nu=10, sigma=40) ** -2
    mu_x, rho_x = pm.Normal("mu_insurance", 0, 100), pm.Uniform("rho_insurance", -1, 1)
    x = pm.math.invlogit(car("logit_x", d, mu_x, rho_x, tau_x))
    pm.Normal("z", x, d.se, observed=d.z)
    mean = pm.Normal("Intercept", -4.2, 5) + pm.Normal("insurance", 0, 15) * (x - x.mean())
    tau = pm.HalfStudentT("sigma", nu=10, sigma=3) ** -2
    log_rate = car("log_rate", d, mean, pm.Uniform("rho", -1, 1), tau)
    pm.Poisson("y", pt.exp(d.log_exposure + log_rate), observed=d.y)


def michigan(d: SimpleNamespace) -> None:
    """As in the chapter."""
    eta = car("eta", d, 0, pm.Beta("rho_eta", *d.shapes), pm.Uniform("sigma_eta", 0, 10) ** -2)
    log_rate = pm.Normal("Intercept", 0, 100) + d.X @ pm.Normal("beta", 0, 100, shape=3)
    share = pm.math.invlogit(d.state_logit + eta[d.county - 1])
    pm.Poisson("y", share * pt.exp(d.log_exposure + log_rate), observed=d.y)


def new_york(d: SimpleNamespace) -> None:
    """As the textbook has it."""
    phi = car("phi", d, 0, pm.Uniform("rho", -1, 1), pm.Gamma("tau", 2, 2))
    mu = pt.exp(d.log_exposure + pm.Flat("Intercept") + d.X @ pm.Flat("beta", shape=4) + phi)
    pm.NegativeBinomial("y", mu=mu, alpha=pm.Gamma("psi", 1, 0.01), observed=d.y)


if __name__ == "__main__":
    job = json.loads(Path(sys.argv[1], "job.json").read_text())
    data = {name: np.array(v) if isinstance(v, list) else v for name, v in job["data"].items()}
    with pm.Model() as model:
        globals()[job["case"]](SimpleNamespace(**data, sparse=sys.argv[2] == "sparse"))
    compiled = nutpie.compile_pymc_model(model)
    for seed in job["seeds"]:
        began, sizes = time.time(), {name: job[name] for name in ("draws", "tune", "cores")}
        fit = nutpie.sample(
            compiled, chains=4, seed=seed, save_warmup=False, progress_bar=False, **sizes
        )
        seconds = time.time() - began
        draws = np.dstack([fit.posterior[name] for name in job["names"]]).transpose(2, 0, 1)
        divergences = int(fit.sample_stats["diverging"].sum())
        tell(seconds=seconds, divergences=divergences, draws=draws.tolist())
