"""Coordinates for variances that the data can hardly tell apart.

Data fix some sums and ratios of these variances far better than any one of them, so their
posterior lies along a curved ridge. Moving in the well-determined quantities straightens it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from spatialme_lib.models.model import ArealModel


@dataclass(frozen=True, eq=False)
class _Variance:
    """The coordinate of a log variance, whether its prior is on `sigma` or on `tau`."""

    values: dict[Any, Any]
    variable: Any
    power: int

    @classmethod
    def of(cls, model: ArealModel, suffix: str) -> "_Variance | None":
        """None if the variance is fixed, or has a bounded prior."""
        for name, power in (f"sigma{suffix}", 2), (f"tau{suffix}", -1):
            if name in model.named_vars and model[name] in model.coordinates.values:
                return cls(model.coordinates.values, model[name], power)
        return None

    def get(self) -> Any:
        return self.power * self.values[self.variable]

    def set(self, log_variance: Any) -> None:
        self.values[self.variable] = log_variance / self.power

    def centered(self, spread: float) -> Any:
        """Less the value at which it starts."""
        return self.get() - pytensor.shared(2 * np.log(spread / 2))


def pool(model: ArealModel, weights: Mapping[str, Any], spread: float) -> None:
    """Move some variances, named by suffix, by their weighted sum and their shares of it.

    The first one's coordinate becomes that of the sum. The Jacobian is constant.
    """
    members = {v: weight for name, weight in weights.items() if (v := _Variance.of(model, name))}
    if len(members) > 1:
        first, *others = members
        logits = [other.centered(spread) for other in others]
        scale = first.get() - pt.log(1 + sum(pt.exp(each) for each in logits))
        for (variance, weight), logit in zip(members.items(), [0.0, *logits], strict=True):
            variance.set(scale + logit - pt.log(weight))


def follow_attenuation(model: ArealModel, name: str, true_part: str, spread: float) -> None:
    """Move by what a naive fit sees: its slope and residual variance, and the readings' variance.

    A fourth coordinate sets the ratio of error to true variance, below the most that those allow.
    `true_part` is the suffix of the variance whose coordinate stands for all of the true values'.
    """
    true, error, own = (_Variance.of(model, suffix) for suffix in (true_part, f"_u_{name}", "_y"))
    if not (true and error and own):
        return
    k, values = model.coords["term"].index(name), model.coordinates.values
    slopes, readings, left = values[model["beta"]], true.get(), own.get()
    logit = error.centered(spread)
    ratio = 1 / (slopes[k] ** 2 * pt.exp(readings - left) + pt.exp(-logit))
    true.set(readings - pt.log1p(ratio))
    error.set(readings - pt.log1p(ratio) + pt.log(ratio))
    own.set(left - logit + pt.log(ratio))
    values[model["beta"]] = pt.set_subtensor(slopes[k], slopes[k] * (1 + ratio))
    model.coordinates.log_jacobian.append(pt.log1p(ratio))
