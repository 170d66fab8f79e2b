"""`python library.py FOLDER ACCEPT`: the job that speed.py wrote there, with this library."""

import json
import sys
from pathlib import Path

import numpy as np
from cases import build
from measure import tell

from spatialme_lib import convergence, sample

if __name__ == "__main__":
    job = json.loads(Path(sys.argv[1], "job.json").read_text())
    model = build(job["case"])
    for seed in job["seeds"]:
        sizes = {name: job[name] for name in ("draws", "tune")}
        fit = sample(model, seed, target_accept=float(sys.argv[2]), store_latent=False, **sizes)
        names = ["beta" if name == "insurance" else name for name in job["names"]]
        draws = np.dstack([fit["posterior"][name] for name in names]).transpose(2, 0, 1)
        divergences = convergence(fit).divergences
        tell(seconds=fit.attrs["seconds"], divergences=divergences, draws=draws.tolist())
