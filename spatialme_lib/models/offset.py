"""Offset error: only a share of the recorded exposure is at risk, known on average alone."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from scipy.special import expit, logit

from spatialme_lib.errors import InputError, listing
from spatialme_lib.fields import CAR, Field
from spatialme_lib.models.coordinates import Evidence
from spatialme_lib.models.design import Rows
from spatialme_lib.models.effects import Effect, add_field
from spatialme_lib.models.model import ArealModel
from spatialme_lib.models.outcome import AreaSummary


@dataclass(frozen=True)
class OffsetError:
    """Berkson error in the exposure: `logit(share at risk) = logit(known share) + eta`.

    Parameters
    ----------
    share
        The column with the known share for each row, such as the state's in that year.
    field
        The prior for `eta`, each area's departure from the known share.
    """

    share: str
    field: Field = field(default_factory=CAR)


@dataclass(frozen=True)
class Offset:
    """The log share at risk in each row, and what is needed to give `eta` coordinates."""

    log_share: Any
    eta: Effect
    area_logit: np.ndarray

    def place(self, evidence: Evidence) -> Any:
        """Give `eta` coordinates. Returns its effect on each area's log share."""
        base, information = pytensor.shared(self.area_logit), evidence.information

        def effect(eta: Any) -> Any:
            return pt.softplus(-base) - pt.softplus(-base - eta)

        # The effect flattens as the share nears 1, so straighten it around a guess at eta.
        guess = pt.zeros_like(base)
        for _ in range(3):
            slope = pt.sigmoid(-base - guess)
            value = guess + (evidence.value - effect(guess)) / slope
            straight = Evidence(value, information * slope**2)
            guess = value * straight.information / (straight.information + 1)
        self.eta.place(straight)
        return effect(self.eta.values)

    @property
    def level(self) -> float:
        """The typical log share."""
        return float(np.log(expit(self.area_logit)).mean())


def add_offset_error(
    model: ArealModel, error: OffsetError, rows: Rows, summary: AreaSummary
) -> Offset:
    """Add the field `eta`, which moves each row's known share on the logit scale."""
    known = _checked_share(error.share, rows)
    eta = add_field(model, error.field, rows.areas, "eta", "_eta", additive=False, dims="area")
    # The odds against being at risk multiply, which takes one exponential per area, not per row.
    odds = pytensor.shared(1 / known - 1) * pt.exp(-eta.values)[pytensor.shared(rows.area)]
    return Offset(-pt.log(1 + odds), eta, summary.averaging @ logit(known))


def _checked_share(column: str, rows: Rows) -> np.ndarray:
    share = rows.numbers(column)
    outside = (share <= 0) | (share >= 1)
    problems = {
        f"{column} is blank": (np.isnan(share), "Give a share, or leave those rows out."),
        f"{column} is not strictly between 0 and 1 ({listing(np.unique(share[outside]), 3)})": (
            outside,
            "Divide percentages by 100.",
        ),
    }
    for problem, (bad, cure) in problems.items():
        if rows.time and (whole := pd.Series(bad).groupby(rows.table[rows.time]).all()).any():
            raise InputError(f"{problem} for {rows.time} {listing(whole.index[whole])}. {cure}")
        rows.refuse(bad, problem, cure)
    return share
