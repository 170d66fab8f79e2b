"""Our sampler beside nutpie's, on one compiled density: `python benchmarks/samplers.py`."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from cases import build
from measure import store

from spatialme_fast.chains.running import Chains, run_chains
from spatialme_fast.chains.with_nutpie import with_nutpie
from spatialme_fast.compiler import compile_model
from spatialme_lib.chains import Run, names_to_store
from spatialme_lib.results.convergence import MAX_R_HAT, MIN_ESS

RUN = Run(draws=1000, tune=1000, chains=4, target_accept=0.8, thin=1)
SEEDS = (1, 2, 3)
CASES = ("georgia", "michigan")
_NOTHING = np.zeros(0, int)


def timed(sampler: Callable[[int], Chains], seed: int) -> dict[str, float]:
    """One run's cost, and its diagnostics for the parameters."""
    began = time.perf_counter()
    found = sampler(seed)
    seconds = time.perf_counter() - began
    draws = found.kept.transpose(2, 0, 1)
    ess = array_stats.ess(draws).min()
    has_mixed = ess >= MIN_ESS and array_stats.rhat(draws).max() <= MAX_R_HAT
    return {
        "converged": has_mixed and not found.stats["diverging"].any(),
        "seconds": seconds,
        "ess_per_second": ess / seconds,
        "gradients": found.stats["n_steps"].sum() / ess,
    }


def compare(case: str) -> list[dict[str, Any]]:
    """A row for each sampler, with medians over the runs that converged."""
    model = build(case)
    compiled = compile_model(model, names_to_store(model, store_latent=False), backend="numba")
    theirs = partial(with_nutpie, compiled.for_nutpie, RUN, watched=_NOTHING, tell=None)
    samplers = {
        "ours": partial(run_chains, compiled, RUN, watched=_NOTHING, tell=None),
        "nutpie, diagonal": partial(theirs, correlated=False),
        "nutpie, low rank": partial(theirs, correlated=True),
    }
    rows = []
    for name, sampler in samplers.items():
        runs = pd.DataFrame(timed(sampler, seed) for seed in SEEDS)
        good = runs[runs.pop("converged")]
        row = {"model": case, "sampler": name, "converged": f"{len(good)} of {len(runs)}"}
        rows.append(row | good.median().to_dict())
    return rows


if __name__ == "__main__":
    store("samplers", [row for case in CASES for row in compare(case)])
