"""`python stan.py FOLDER`: the job that speed.py wrote there, with the CmdStan in `CMDSTAN`."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from measure import tell

OPTIONS = ["STAN_CPP_OPTIMS=true", "STAN_NO_RANGE_CHECKS=true", "STANCFLAGS=--O1"]


def compiled(case: str, folder: Path) -> Path:
    """The program, made afresh only if its text has changed."""
    text = "".join(Path(__file__).with_name(f"{part}.stan").read_text() for part in ("car", case))
    source = folder / f"{case}.stan"
    if not source.exists() or source.read_text() != text:
        source.write_text(text)
    # Last, since conda's own flags ask for less.
    flags = {"CPPFLAGS": os.environ.get("CPPFLAGS", "") + " -O3 -march=native -mtune=native"}
    # CmdStan tells gcc by its name, and under any other leaves its optimisations off.
    flags["CXX"] = os.environ.get("CXX", "g++").replace("gnu-c++", "gnu-g++")
    command = ["make", "-C", os.environ["CMDSTAN"], *OPTIONS, str(folder / case)]
    subprocess.run(command, env=os.environ | flags, check=True)
    return folder / case


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    job = json.loads((folder / "job.json").read_text())
    program, files = compiled(job["program"], folder), [folder / f"chain{k}.csv" for k in range(4)]
    (folder / "data.json").write_text(json.dumps(job["data"]))
    for seed in job["seeds"]:
        settings = (
            f"sample num_warmup={job['tune']} num_samples={job['draws']} algorithm=hmc engine=nuts "
            f"max_depth={job['depth']} data file=data.json init=1 random seed={seed}"
        ).split()
        commands = [
            [program, f"id={k + 1}", *settings, "output", f"file={file.name}", "refresh=0"]
            for k, file in enumerate(files)
        ]
        began = time.time()
        with ThreadPoolExecutor(job["cores"]) as pool:
            list(pool.map(lambda words: subprocess.run(words, cwd=folder, check=True), commands))
        seconds = time.time() - began
        chains = [pd.read_csv(file, comment="#") for file in files]
        columns = [c for name in job["names"] for c in chains[0] if c.split(".")[0] == name]
        tell(
            seconds=seconds,
            divergences=int(sum(chain["divergent__"].sum() for chain in chains)),
            draws=np.array([chain[columns] for chain in chains]).transpose(2, 0, 1).tolist(),
            version=subprocess.getoutput(f"{os.environ['CMDSTAN']}/bin/stanc --version").split()[1],
        )
