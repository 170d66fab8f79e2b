"""`python library.py FOLDER`: the job that speed.py wrote there, with this library."""

import json
import sys
import time
from pathlib import Path

import numpy as np
from cases import build
from measure import tell

from spatialme_lib import convergence, sample

if __name__ == "__main__":
    job = json.loads(Path(sys.argv[1], "job.json").read_text())
    settings = {
        name: job[name] for name in ("draws", "tune", "target_accept", "method") if name in job
    }
    for seed in job["seeds"]:
        model, began = build(job["case"]), time.time()
        fit = sample(model, seed, store_latent=False, **settings)
        times = {"seconds": fit.attrs["seconds"], "call_seconds": time.time() - began}
        names = ["beta" if name == "insurance" else name for name in job["names"]]
        draws = np.dstack([fit["posterior"][name] for name in names]).transpose(2, 0, 1)
        divergences = 0 if "method" in job else convergence(fit).divergences
        tell(**times, divergences=divergences, draws=draws.tolist())
