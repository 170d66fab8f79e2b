"""The covariates' part of the predictor, with true values in place of those that have error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from spatialme_lib.models.classical import Proxy, add_classical_error
from spatialme_lib.models.design import Design
from spatialme_lib.models.model import ArealModel
from spatialme_lib.models.outcome import AreaSummary
from spatialme_lib.models.priors import Prior
from spatialme_lib.models.survey import SurveyError, add_survey_error


def add_slopes(model: ArealModel, design: Design, summary: AreaSummary) -> Any:
    """Add the vector `beta`, if there are any covariates."""
    if design.X.columns.empty:
        return None
    model.add_coord("term", list(design.X))
    X = design.X.fillna(design.X.mean())
    defaults = [Prior("Normal", mu=0, sigma=2.5 * summary.spread / sd) for sd in X.std()]
    beta = model.chosen.slopes(list(X), defaults)
    model.coordinates.values[beta] = model.coordinates.decorrelated(
        X.to_numpy(), summary.spread / 10
    )
    return beta


@dataclass(frozen=True)
class Covariates:
    """A design and its slopes. With `center`, the intercept is at the covariates' means."""

    design: Design
    beta: Any
    center: bool

    @property
    def means(self) -> TensorVariable:
        """Of the covariates as they were recorded."""
        return pytensor.shared(self.design.X.mean().to_numpy(float, copy=True))

    def at_mean(self, means: TensorVariable) -> Any:
        """What takes the intercept to these means. A centred model stores them instead."""
        if self.beta is None:
            return 0.0
        if self.center:
            pm.Deterministic("center", means, dims="term")
        return 0.0 if self.center else (means * self.beta).sum()

    def add(
        self,
        model: ArealModel,
        summary: AreaSummary,
        surveys: Mapping[str, SurveyError],
        proxies: Sequence[Proxy],
    ) -> tuple[Any, Any, Any, Any]:
        """The effect of the centred covariates by row, by area and nearby; and of their means."""
        design, beta, means, terms = self.design, self.beta, self.means, list(self.design.X)
        if beta is None:
            return pt.zeros(len(design.y)), 0.0, 0.0, 0.0
        centered = (design.X - design.X.mean()).fillna(0)
        area_means = summary.average(centered)
        nearby = _matrix(summary.smooth(area_means.to_numpy())) @ beta
        linear: Any = 0.0
        by_area: Any = 0.0
        for name, error in surveys.items():
            x, readings = add_survey_error(model, name, error, design.rows)
            k, by_row = terms.index(name), x[pytensor.shared(readings.of_row)]
            mean = by_row.mean()
            means = pt.set_subtensor(means[k], mean)
            linear += beta[k] * (by_row - mean)
            centered[name] = 0.0
            if readings.units is design.rows.areas and len(readings.units) == len(area_means):
                by_area += beta[k] * (x - mean)
                area_means[name] = 0.0
        for proxy in proxies:
            k = terms.index(proxy.name)
            effect = beta[k] * (add_classical_error(model, proxy, design) - means[k])
            linear, by_area = linear + effect, by_area + summary.symbolic_average(effect)
            centered[proxy.name], area_means[proxy.name] = 0.0, 0.0
        if len(surveys) + len(proxies) < len(terms):
            linear += _matrix(centered) @ beta
        if area_means.any(axis=None):
            by_area += _matrix(area_means) @ beta
        return linear, by_area, nearby, self.at_mean(means)


def _matrix(frame: pd.DataFrame | np.ndarray) -> TensorVariable:
    return pytensor.shared(np.ascontiguousarray(frame, dtype=float))
