"""Time the kriging methods at the paper's size: `python benchmarks/kriging.py`."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from spatialme_lib.kriging.bootstraps import METHODS, bootstrap
from spatialme_lib.kriging.exposure import fit_exposure
from spatialme_lib.kriging.joint import joint_likelihood
from spatialme_lib.kriging.lattice import lattice
from spatialme_lib.kriging.outcome import regress
from spatialme_lib.studies.kriging import Layout

DATA_SETS = 5


def seconds(task: Callable[[], object]) -> float:
    """How long a task takes when no factorisation has been kept from an earlier one."""
    lattice.cache_clear()
    time.sleep(0.5)  # until the threads of the last task have stopped spinning
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def one_data_set(rng: np.random.Generator) -> dict[str, float]:
    """Each task's time, on 450 monitors and 2,000 independent outcomes."""
    box = Layout(rng)
    readings, _, x = box.exposure(rng)
    outcomes = box.outcomes(rng, x, correlated=False)
    times = {"one exposure fit": seconds(partial(fit_exposure, box.monitors, readings))}
    exposure = fit_exposure(box.monitors, readings)
    for method in METHODS:
        task = partial(bootstrap, regress(outcomes, exposure), method, 1000, seed=1)
        times[f"1,000 {method} resamples"] = seconds(task)
    return times | {
        "one joint fit": seconds(partial(joint_likelihood, regress(outcomes, exposure)))
    }


if __name__ == "__main__":
    runs = [one_data_set(rng) for rng in np.random.default_rng(1).spawn(DATA_SETS)]
    for name in runs[0]:
        low, middle, high = np.quantile([run[name] for run in runs], [0, 0.5, 1])
        print(f"{name:30} median {middle:.3f} s, from {low:.3f} to {high:.3f}")
