"""The Laplace approximation beside the full posterior: `python benchmarks/approximation.py`.

Each fit has a process of its own. An earlier one fills the compile cache, and is not timed.
"""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import cases
import geopandas as gpd
import pandas as pd
from measure import run, store, tell
from scale import write_areas

import spatialme_lib as sme
from spatialme_fast.sampler import FastSampler
from spatialme_lib.errors import ApproximationWarning

TRACTS = {"21,000 simulated areas": 21_000, "85,000 simulated areas": 85_000}
MODELS = [*cases.CASES, "five_shares", *TRACTS]


def build(name: str) -> Any:
    """One of the `MODELS`."""
    if name not in TRACTS:
        return cases.build(name)
    with tempfile.TemporaryDirectory() as folder:
        write_areas(TRACTS[name], Path(folder))
        areas = sme.Areas.from_polygons(gpd.read_file(Path(folder, "simulated.gpkg")), "tract")
        table = pd.read_csv(Path(folder, "simulated.csv"))
    errors = {"x": sme.SurveyError(se="se", scale="logit")}
    counts = {"family": "poisson", "exposure": "people", "field": sme.CAR()}
    return sme.areal_model("y ~ x", table, areas, errors=errors, **counts)


def fit(name: str, method: str) -> None:
    """Time the whole call, with the default settings, keeping only the parameters."""
    model = build(name)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ApproximationWarning)
        began = time.perf_counter()
        found = sme.sample(model, 1, method=method, store_latent=False, quiet=True)
        seconds = time.perf_counter() - began
    table = sme.summarize(found)
    tell(
        seconds=seconds,
        converged=method == "laplace" or bool(sme.convergence(found).ok),
        warned=any(each.category is ApproximationWarning for each in caught),
        slopes=list(model.design.X),
        **{column: table[column].to_dict() for column in ("estimate", "sd")},
    )


def compare(name: str) -> dict[str, Any]:
    """A model's row. There are gaps only if the full fit converged."""
    command = [sys.executable, __file__, "--fit", name]
    run([*command, "compile"])
    process = run([*command, "laplace"])
    (ours,) = process.lines
    slopes = ours["slopes"]
    row = {"model": name, "seconds": ours["seconds"], "gigabytes": process.gigabytes}
    row |= {"warned": ours["warned"], "slope": ours["estimate"][slopes[0]]}
    if name in TRACTS:  # scale.py has the full fits to the same data
        return row
    (full,) = run([*command, "nuts"]).lines
    row |= {"full_seconds": full["seconds"], "converged": full["converged"]}
    if not full["converged"]:
        return row
    gaps = abs(pd.Series(ours["estimate"]) - pd.Series(full["estimate"])) / pd.Series(full["sd"])
    return row | {"slope_gap": gaps[slopes].max(), "other_gap": gaps.drop(slopes).max()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit", nargs=2, metavar=("MODEL", "METHOD"), help=argparse.SUPPRESS)
    given = parser.parse_args()
    if not given.fit:
        rows = []
        for each in MODELS:
            rows.append(compare(each))
            store("approximation", rows)
    elif given.fit[1] == "compile":
        FastSampler(build(given.fit[0]), False, True, "c").compiled  # noqa: B018
    else:
        fit(*given.fit)
