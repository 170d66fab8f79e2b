"""Our numbers beside the published ones, with a verdict from one fixed rule."""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from spatialme_lib.errors import SpatialMEError, listing
from spatialme_lib.resources import ROOT

KEY = ["model", "parameter", "statistic"]
VERDICTS = ("matches", "differs", "other data")
STANDARD_ERRORS = 3

Causes = Mapping[tuple[str, str, str], str]


def published(chapter: str) -> pd.DataFrame:
    """A chapter's published numbers, with `printed` as text so that its rounding is kept."""
    return pd.read_csv(ROOT / "data" / "published" / f"{chapter}.csv", dtype={"printed": str})


def score(theirs: pd.DataFrame, ours: pd.DataFrame, causes: Causes) -> pd.DataFrame:
    """Judge every published number.

    `ours` has the key columns and `value`; for a Monte Carlo result also `mcse` and `ess`.
    `design_sd` is how much a figure depends on a random design that the source drew only once.
    `causes` explains differences, by key; `*` stands for any text.
    """
    ours = ours.reindex(columns=[*KEY, "value", "mcse", "ess", "design_sd"])
    table = theirs.merge(ours, on=KEY, how="left", validate="one_to_one")
    if (missing := table["value"].isna()).any():
        keys = table.loc[missing, KEY].agg(" ".join, axis=1)
        raise SpatialMEError(f"The chapter computes nothing to set beside: {listing(keys)}.")
    # Their Monte Carlo error is ours, scaled to their effective number of draws.
    both = table["mcse"].fillna(0) * np.sqrt(1 + (table["ess"] / table["their_ess"]).fillna(1))
    both = np.hypot(both, table["design_sd"].fillna(0))
    exponents = np.array([Decimal(text).as_tuple().exponent for text in table["printed"]], float)
    table["allowance"] = STANDARD_ERRORS * both + 0.5 * 10**exponents
    close = (table["value"] - table["printed"].astype(float)).abs() <= table["allowance"] + 1e-12
    table["verdict"] = np.select([table["data"] == "other", close], VERDICTS[::-2], VERDICTS[1])
    table["cause"] = [
        _cause(key, causes) if verdict == "differs" else ""
        for *key, verdict in table[[*KEY, "verdict"]].to_numpy()
    ]
    # One digit more than is printed, but none far below the allowance.
    digits = np.minimum(1 - exponents, 1 - np.floor(np.log10(table["allowance"])))
    digits = digits.clip(0, None).astype(int)
    for name, column in ("ours", "value"), ("allowance", "allowance"):
        table[name] = [f"{x:.{n}f}" for x, n in zip(table[column], digits, strict=True)]
    table.loc[table["data"] == "other", "allowance"] = ""
    return table[["source", *KEY, "printed", "ours", "allowance", "verdict", "cause"]]


def tally(scores: pd.DataFrame) -> dict[str, int]:
    """The number of rows with each verdict."""
    return {verdict: int((scores["verdict"] == verdict).sum()) for verdict in VERDICTS}


def markdown(scores: pd.DataFrame) -> str:
    """Scored rows as a table."""
    shown = scores[[*KEY, "printed", "ours", "allowance", "verdict"]]
    shown = shown.loc[:, (shown != "").any()]
    names = shown.rename(columns={"printed": "published", "allowance": "allowed gap"}).columns
    return markdown_table(names, shown.to_numpy())


def markdown_table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    """Any rows as a table."""
    names = list(header)
    lines = [names, ["---"] * len(names), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def _cause(key: list[str], causes: Causes) -> str:
    for pattern, cause in causes.items():
        if all(map(fnmatchcase, key, pattern)):
            return cause
    return "Cause not established."
