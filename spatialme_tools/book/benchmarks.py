"""The stored benchmarks as Markdown tables, each with the machine that it was measured on."""

import json

import pandas as pd

from spatialme_tools.notebooks.scorecard import markdown_table
from spatialme_tools.resources import ROOT

_FOLDER = ROOT / "data" / "results" / "benchmarks"
_MODELS = {"georgia": "Georgia, adjusted", "michigan": "Michigan, adjusted", "new_york": "New York"}
_MODELS |= {"gaussian_car": "Gaussian, CAR field", "gaussian_sar": "Gaussian, SAR field"}
_MODELS |= {"five_shares": "Five shares"}

# For each benchmark, the columns to show and their headings.
_COLUMNS = {
    "speed": {
        **{"sampler": "sampler", "seconds": "seconds", "ess_per_second": "ESS per s"},
        **{"ratio": "our lead", "converged": "converged", "gap": "largest gap"},
    },
    "laplace": {
        **{
            "model": "model",
            "tmb_seconds": "TMB (s)",
            "approximate_seconds": "our approximate fit (s)",
        },
        **{"call_seconds": "our full fit (s)", "seconds": "of which sampling (s)"},
        **{"ess": "smallest ESS", "converged": "converged"},
        "gap": "largest gap (sd)",
    },
    "approximation": {
        **{"model": "model", "seconds": "approximate (s)", "gigabytes": "its memory (GB)"},
        **{"slope": "its first slope", "full_seconds": "full (s)"},
        **{"converged": "converged", "slope_gap": "slope gap", "other_gap": "gap of the rest"},
    },
    "samplers": {
        **{"model": "model", "sampler": "sampler", "ess_per_second": "ESS per s"},
        **{"gradients": "gradients per effective draw", "converged": "converged"},
    },
    "compilers": {
        **{"model": "model", "compiler": "compiler", "microseconds": "a gradient (µs)"},
        "ratio": "over the first compiler's",
    },
    "backends": {
        **{"model": "model", "backend": "route", "cold_seconds": "cold start (s)"},
        **{"warm_seconds": "second process (s)", "seconds": "of which sampling (s)"},
        "converged": "converged",
    },
    "kriging": {
        **{"task": "task", "seconds": "seconds"},
        **{"short": "log likelihood below ours", "gap": "predictions differ by (sd)"},
    },
    "spacetime": {
        **{"model": "model", "first_seconds": "first fit (s)"},
        **{"seconds": "later fits (s)", "ess": "smallest ESS"},
    },
    "book": {"task": "task", "seconds": "seconds", "gigabytes": "memory (GB)"},
    "scale_areas": {
        **{"areas": "areas", "seconds": "adjusted fit (s)", "report_seconds": "whole report (s)"},
        **{"gigabytes": "memory (GB)", "ess": "smallest ESS", "converged": "converged"},
        **{"slope": "slope", "sd": "its sd", "naive_slope": "naive slope"},
    },
    "scale_points": {
        **{"monitors": "monitors", "outcomes": "outcomes", "fit_seconds": "fit (s)"},
        **{f"{name}_seconds": f"{name} (s)" for name in ("partial", "parameter", "parametric")},
        "gigabytes": "memory (GB)",
    },
}


def benchmark_markdown() -> dict[str, str]:
    """A block of Markdown for each benchmark that has been stored."""
    return {path.stem: _block(path.stem) for path in _FOLDER.glob("*.csv")}


def _block(name: str) -> str:
    table = pd.read_csv(_FOLDER / f"{name}.csv")
    blocks = []
    if name == "speed":
        for model, rows in table.groupby("model", sort=False):
            speeds = rows["ess_per_second"]
            ours = rows["sampler"].str.contains("spatialme")
            ratio = (speeds[ours].bfill().iloc[0] / speeds).mask(ours)
            blocks += [f"**{_MODELS[str(model)]}**", _table(rows.assign(ratio=ratio), name)]
    else:
        places = {case: title.partition(",")[0] for case, title in _MODELS.items()}
        blocks.append(_table(table.replace({"model": places}), name))
    record = json.loads((_FOLDER / f"{name}.json").read_text())
    versions = ", ".join(f"{package} {version}" for package, version in record["versions"].items())
    machine = f"{record['cores']} cores, {record['processor']}"
    return "\n\n".join([*blocks, f"<small>{record['date']}; {machine}; {versions}.</small>\n"])


def _table(rows: pd.DataFrame, name: str) -> str:
    return markdown_table(_COLUMNS[name].values(), rows[list(_COLUMNS[name])].map(_cell).to_numpy())


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "**no**"
    if isinstance(value, str) or pd.isna(value):  # type: ignore[call-overload]
        return value if isinstance(value, str) else ""
    assert isinstance(value, int | float)
    text = f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{round(value, 3):z.3g}"
    return text.replace("-", "−")
