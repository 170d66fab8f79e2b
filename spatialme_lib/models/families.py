"""Outcome distributions: a PyTensor density for sampling and a SciPy one for everything after.

Each is a function of the `predictor` (a log rate, a logit or a mean), the `exposure` (people at
risk or trials) and at most one `extra` parameter.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special, stats

from spatialme_lib.errors import require_choice
from spatialme_lib.models.priors import Prior, Priors


class Family(ABC):
    """How an outcome varies around its predictor."""

    name: ClassVar[str]
    variance: ClassVar[str]
    counts: ClassVar[bool] = True
    extra: ClassVar[str | None] = None

    def add_extra(self, priors: Priors, spread: float) -> TensorVariable:
        """Add the family's own parameter to the current model."""
        return pt.constant(0.0, dtype="float64")

    @abstractmethod
    def logp(self, y: Any, predictor: Any, exposure: Any, extra: Any) -> TensorVariable:
        """The log-density of each outcome."""

    @abstractmethod
    def distribution(self, predictor: Any, exposure: Any, extra: Any) -> Any:
        """The frozen SciPy distribution of each outcome."""

    @abstractmethod
    def rate(self, predictor: Any, extra: Any) -> np.ndarray:
        """The expected outcome per unit of exposure."""

    @abstractmethod
    def summarize(self, total: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A rough predictor for each group of rows, and the information behind it."""

    def discount(self, information: Any, rows: Any, extra: Any) -> Any:
        """That information, less what the extra parameter's noise takes away."""
        return information


class Gaussian(Family):
    name = "gaussian"
    variance = "sigma_y^2"
    counts = False
    extra = "sigma_y"

    def add_extra(self, priors: Priors, spread: float) -> TensorVariable:
        return priors.scale("_y", Prior("HalfStudentT", nu=10, sigma=3 * spread))

    def logp(self, y: Any, predictor: Any, exposure: Any, extra: Any) -> TensorVariable:
        return -0.5 * (((y - predictor) / extra) ** 2 + np.log(2 * np.pi)) - pt.log(extra)

    def distribution(self, predictor: Any, exposure: Any, extra: Any) -> Any:
        return stats.norm(predictor, extra)

    def rate(self, predictor: Any, extra: Any) -> np.ndarray:
        return predictor

    def summarize(self, total: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return total / exposure, exposure

    def discount(self, information: Any, rows: Any, extra: Any) -> Any:
        return information / extra**2


class Binomial(Family):
    name = "binomial"
    variance = "mu (1 - mu / trials)"

    def logp(self, y: Any, predictor: Any, exposure: Any, extra: Any) -> TensorVariable:
        ways = pt.gammaln(exposure + 1) - pt.gammaln(y + 1) - pt.gammaln(exposure - y + 1)
        return ways + y * predictor - exposure * pt.softplus(predictor)

    def distribution(self, predictor: Any, exposure: Any, extra: Any) -> Any:
        return stats.binom(np.asarray(exposure).astype(int), special.expit(predictor))

    def rate(self, predictor: Any, extra: Any) -> np.ndarray:
        return special.expit(predictor)

    def summarize(self, total: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        overall = (total.sum() + 0.5) / (exposure.sum() + 1)
        strength = 1 / (overall * (1 - overall))
        shrunk = (total + strength * overall) / (exposure + strength)
        information = exposure * shrunk * (1 - shrunk)
        return special.logit(shrunk) + (total - exposure * shrunk) / information, information


class Poisson(Family):
    name = "poisson"
    variance = "mu"

    def logp(self, y: Any, predictor: Any, exposure: Any, extra: Any) -> TensorVariable:
        constant = y * pt.log(exposure) - pt.gammaln(y + 1)
        return y * predictor - exposure * pt.exp(predictor) + constant

    def distribution(self, predictor: Any, exposure: Any, extra: Any) -> Any:
        return stats.poisson(exposure * np.exp(predictor))

    def rate(self, predictor: Any, extra: Any) -> np.ndarray:
        return np.exp(predictor)

    def summarize(self, total: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        overall = (total.sum() + 0.5) / exposure.sum()
        shrunk = (total + 1) / (exposure + 1 / overall)
        information = exposure * shrunk
        return np.log(shrunk) + total / information - 1, information


FAMILIES: dict[str, Family] = {
    family.name: family for family in (Gaussian(), Binomial(), Poisson())
}


def get_family(name: str) -> Family:
    """The family of this name."""
    require_choice(name, FAMILIES, "family")
    return FAMILIES[name]
