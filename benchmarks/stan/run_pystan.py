"""`python run_pystan.py FOLDER`: the job that speed.py wrote there, through PyStan."""

import json
import os
import re
import sys
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np
import stan

if __name__ == "__main__":
    job = json.loads(Path(sys.argv[1], "job.json").read_text())
    os.chdir(sys.argv[1])  # PyStan leaves its object files in the working folder
    for seed in job["seeds"]:
        model = stan.build(job["program"], job["data"], random_seed=seed)
        began = time.time()
        sizes = {"num_warmup": job["tune"], "num_samples": job["draws"]}
        fit = model.sample(num_chains=4, init_radius=job["start"], max_depth=job["depth"], **sizes)
        ended = time.time()
        # Stan's own clock, which leaves out PyStan's parsing of the draws.
        totals = [
            re.search(rb"([\d.]+) seconds \(Total\)", out[-9999:]) for out in fit.stan_outputs
        ]
        busy = sum(float(total[1]) for total in totals) / min(job["cores"], 4)
        draws = np.vstack([fit[name] for name in job["names"]]).reshape(-1, job["draws"], 4)
        facts = {
            "at": ended,
            "seconds": min(busy, ended - began),
            "divergences": int(fit["divergent__"].sum()),
            "version": version("pystan"),
            "draws": draws.transpose(0, 2, 1).tolist(),
        }
        print("\n" + json.dumps(facts), flush=True)
