"""A gradient under several C compilers: `python benchmarks/compilers.py NAME=COMMAND ...`."""

import os
import subprocess
import sys
import warnings

import numpy as np
from cases import CASES, build
from measure import store

from spatialme_fast.compiler import toolchain
from spatialme_lib import ConvergenceWarning, sample

if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)  # only the cost of a gradient is measured
    commands, rows = dict(each.split("=", 1) for each in sys.argv[1:]), []
    for case in CASES:
        models, costs = {name: build(case) for name in commands}, {name: [] for name in commands}
        sizes = {"tune": 100, "draws": 150 if case == "new_york" else 2000}
        for seed in range(5):  # in turns, since the machine's speed drifts
            for name, command in commands.items():
                os.environ["CC"] = command
                toolchain._compiler.cache_clear()
                fit = sample(
                    models[name], seed, backend="c", store_latent=False, quiet=True, **sizes
                )
                steps = float(fit["sample_stats"]["n_steps"].mean()) * 4 * sum(sizes.values())
                costs[name].append(1e6 * fit.attrs["seconds"] / steps)
        medians = {name: np.median(each) for name, each in costs.items()}
        first = next(iter(medians.values()))
        rows += [
            {"model": case, "compiler": name, "microseconds": cost, "ratio": cost / first}
            for name, cost in medians.items()
        ]
    versions = {
        name: subprocess.getoutput(f"{each} -dumpversion") for name, each in commands.items()
    }
    store("compilers", rows, **versions)
