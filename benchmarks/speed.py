"""The headline models beside CmdStan, stock PyMC and TMB: `python benchmarks/speed.py`.

Needs the real data, CmdStan's folder in `CMDSTAN`, and `Rscript` with TMB.
"""

import argparse
import json
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from arviz_stats.base import array_stats
from cases import CASES, GAUSSIAN, arrays, build
from measure import HERE, run, store

from spatialme_lib.results.convergence import MAX_R_HAT, MIN_ESS

NAMES = {
    "georgia": [
        *("Intercept", "insurance", "sigma", "rho"),
        *("mu_insurance", "sigma_insurance", "rho_insurance"),
    ],
    "michigan": ["Intercept", "beta", "sigma_eta", "rho_eta"],
    "new_york": ["Intercept", "beta", "psi", "tau", "rho"],
    **{case: ["Intercept", "beta", "sigma", "sigma_y", "rho"] for case in GAUSSIAN},
}

_FEWEST_DRAWS = 500  # with fewer, R-hat often exceeds 1.01 by chance
PEERS = HERE / "peers"
# Each sampler's script, and the share of steps that it aims to accept.
SAMPLERS = {
    "spatialme": ("library.py", 0.8),
    "spatialme, defaults": ("library.py", 0.9),
    "CmdStan": ("stan.py", 0.8),
    "PyMC with nutpie": ("stock_pymc.py", 0.8),
}


def job_for(case: str) -> dict[str, Any]:
    """What every sampler is given. New York needs no long paths, on which Stan's warm-up stalls."""
    program = "gaussian" if case in GAUSSIAN else case
    job = {"case": case, "program": program, "cores": psutil.cpu_count()}
    if case == "five_shares":
        names = [rv.name for rv in build(case).free_RVs if rv.ndim == 0]
        return job | {
            "data": {},
            "names": ["beta", *names],
            "seeds": [1],
            "tune": 1000,
            "draws": 1000,
        }
    job |= {"data": arrays(case), "names": NAMES[case]}
    if case == "new_york":
        return job | {"seeds": [1], "tune": 500, "draws": 1500, "depth": 7}
    return job | {"seeds": [1, 2, 3], "tune": 1000, "draws": 2000, "depth": 10}


def _timed(script: str, job: dict[str, Any], folder: Path) -> list[dict[str, Any]]:
    (folder / "job.json").write_text(json.dumps(job))
    env = {"PYTHONPATH": HERE, "OMP_NUM_THREADS": 1}
    return run([sys.executable, PEERS / script, folder], env).lines


def race(name: str, job: dict[str, Any], folder: Path) -> dict[str, Any]:
    """One process, which fits the model once for each seed. Speeds are of the converged fits."""
    script, accept = SAMPLERS[name]
    lines = _timed(script, job | {"target_accept": accept}, folder)
    fits = [np.array(line["draws"]) for line in lines]
    table = pd.DataFrame(lines).drop(columns=["at", "draws", "version"], errors="ignore")
    table["ess"] = [array_stats.ess(fit).min() for fit in fits]
    table["r_hat"] = [array_stats.rhat(fit).max() for fit in fits]
    good = table.query(f"r_hat <= {MAX_R_HAT} and ess >= {MIN_ESS} and divergences == 0")
    return {
        **{"model": job["case"], "sampler": name, "converged": f"{len(good)} of {len(table)}"},
        **{"ess_per_second": (good["ess"] / good["seconds"]).median()},
        **(good if len(good) else table).median(),
        **{"version": lines[0].get("version"), "draws": np.concatenate(fits, axis=1)},
    }


def laplace(job: dict[str, Any], folder: Path, ours: dict[str, Any]) -> dict[str, Any]:
    """TMB's fit, beside our approximate fit and a run just long enough for 700 effective draws."""

    def in_r(values: np.ndarray) -> str:
        flat = f"c({', '.join(map(str, values.ravel('F').tolist()))})"
        return f"matrix({flat}, {len(values)})" if values.ndim == 2 else flat

    items = ", ".join(f"{name} = {in_r(np.array(x))}" for name, x in job["data"].items())
    (folder / "data.R").write_text(f"list(model = '{job['case']}', {items})")
    shutil.copy2(PEERS / "laplace.cpp", folder)
    fits = pd.DataFrame(run(["Rscript", PEERS / "laplace.R", folder]).lines)
    draws = max(int(700 / ours["ess"] * job["draws"]), _FEWEST_DRAWS)
    sizes = {"tune": 150, "draws": draws, "seeds": [1, 2, 3]}
    approximate = _timed("library.py", job | {"seeds": [1, 2, 3], "method": "laplace"}, folder)
    short, draws = race("spatialme", job | sizes, folder), ours["draws"]
    gaps = (fits["estimates"][0] - np.median(draws, axis=(1, 2))) / draws.std(axis=(1, 2))
    return {
        **{key: short[key] for key in ("model", "seconds", "call_seconds", "ess", "converged")},
        **{"tmb_seconds": fits["seconds"].median(), "tmb_converged": fits["converged"].all()},
        "approximate_seconds": np.median([line["call_seconds"] for line in approximate]),
        **{"gap": abs(gaps).max(), "draws": sizes["draws"], "version": fits["version"][0]},
    }


def largest_gap(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Between two posteriors' 10%, 50% and 90% quantiles, in Monte Carlo standard errors."""
    gaps = []
    for p in (0.1, 0.5, 0.9):
        first, second = (np.quantile(x, p, axis=(1, 2)) for x in (ours, theirs))
        errors = (array_stats.mcse(x, method="quantile", prob=p) for x in (ours, theirs))
        gaps.append(abs(first - second) / np.hypot(*errors))
    return float(np.max(gaps))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, help="a folder in which to keep the compiled peers")
    rows, laplaces, given = [], [], parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(given.work or scratch).resolve()).mkdir(exist_ok=True)
        for job in map(job_for, [*NAMES, "five_shares"]):
            names = [name for name in SAMPLERS if job["data"] or name != "CmdStan"]
            found = [race(name, job, folder) for name in names]
            if job["case"] in CASES:
                laplaces.append(laplace(job, folder, found[0]))
            ours, *others = (row.pop("draws") for row in found)
            gaps = [None, *(largest_gap(ours, draws) for draws in others)]
            rows += [row | {"gap": gap} for row, gap in zip(found, gaps, strict=True)]
            store("speed", rows, CmdStan=rows[2]["version"].lstrip("v"))
            store("laplace", laplaces, TMB=laplaces[0]["version"])
