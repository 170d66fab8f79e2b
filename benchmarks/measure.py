"""Timing a process and its memory, and storing a benchmark's table with the machine's details."""

import json
import os
import platform
import re
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

HERE = Path(__file__).resolve().parent
RESULTS = HERE.parent / "data" / "results" / "benchmarks"


@dataclass(frozen=True)
class Run:
    """When a process began, how long it took, its peak memory, and the JSON lines it printed."""

    began: float
    seconds: float
    gigabytes: float
    lines: list[dict[str, Any]]


def run(command: Sequence[object], env: Mapping[str, object] | None = None) -> Run:
    """Memory is that of the process and all its children together, shared pages counted once."""
    settings = os.environ | {name: str(value) for name, value in (env or {}).items()}
    with tempfile.TemporaryFile("w+") as log:
        began, peak = time.time(), 0
        process = psutil.Popen(list(map(str, command)), env=settings, stdout=log, stderr=log)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(each.memory_full_info().pss for each in family))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.25)
        seconds = time.time() - began
        log.seek(0)
        text = log.read()
    if process.returncode:
        raise subprocess.SubprocessError(f"{command} failed:\n{text[-3000:]}")
    lines = [json.loads(line) for line in re.findall(r'^\{".*\}$', text, re.MULTILINE)]
    return Run(began, seconds, peak / 1e9, lines)


def tell(**facts: Any) -> None:
    """Print a line for `run` to collect."""
    print("\n" + json.dumps({"at": time.time(), **facts}), flush=True)


def store(name: str, rows: Sequence[Mapping[str, Any]], **versions: str) -> None:
    """Print a table, and write it where the book reads it."""
    table, cpu = pd.DataFrame(rows), platform.processor()
    print(table.to_string(index=False, float_format="{:.4g}".format))
    with suppress(OSError, TypeError):
        cpu = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    ours = {package: version(package) for package in ("pymc", "nutpie", "numpy", "scipy")}
    record = {
        "date": date.today().isoformat(),
        "processor": cpu,
        "cores": psutil.cpu_count(),
        "versions": {"Python": platform.python_version(), **ours, **versions},
    }
    RESULTS.mkdir(parents=True, exist_ok=True)
    table.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.4g")
    (RESULTS / f"{name}.json").write_text(json.dumps(record, indent=2) + "\n")
