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

    def log_density(self, y: np.ndarray, predictor: Any, exposure: Any, extra: Any) -> np.ndarray:
        """`logp` for arrays of draws."""
        outcome = self.distribution(predictor, exposure, extra)
        return outcome.logpmf(y) if self.counts else outcome.logpdf(y)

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


class LogLink(Family):
    """Counts whose mean is the exposure times a rate."""

    def rate(self, predictor: Any, extra: Any) -> np.ndarray:
        return np.exp(predictor)

    def summarize(self, total: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        overall = (total.sum() + 0.5) / exposure.sum()
        shrunk = (total + 1) / (exposure + 1 / overall)
        information = exposure * shrunk
        return np.log(shrunk) + total / information - 1, information


class Poisson(LogLink):
    name = "poisson"
    variance = "mu"

    def logp(self, y: Any, predictor: Any, exposure: Any, extra: Any) -> TensorVariable:
        constant = y * pt.log(exposure) - pt.gammaln(y + 1)
        return y * predictor - exposure * pt.exp(predictor) + constant

    def distribution(self, predictor: Any, exposure: Any, extra: Any) -> Any:
        return stats.poisson(exposure * np.exp(predictor))

    def log_density(self, y: np.ndarray, predictor: Any, exposure: Any, extra: Any) -> np.ndarray:
        # SciPy would take the gamma function again for every draw.
        constant = y * np.log(exposure) - special.gammaln(y + 1)
        return y * predictor - exposure * np.exp(predictor) + constant


class NegativeBinomial(LogLink):
    """`psi` is the inverse of the dispersion: the larger it is, the closer to Poisson."""

    extra = "psi"

    def add_extra(self, priors: Priors, spread: float) -> TensorVariable:
        return priors.positive("psi", Prior("LogNormal", mu=2, sigma=2))

    @abstractmethod
    def shape(self, mean: Any, psi: Any) -> Any:
        """The shape of the gamma distribution from which a row's own Poisson mean is drawn."""

    def distribution(self, predictor: Any, exposure: Any, extra: Any) -> Any:
        mean = exposure * np.exp(predictor)
        shape = self.shape(mean, extra)
        return stats.nbinom(shape, shape / (shape + mean))


class NB1(NegativeBinomial):
    name = "nb1"
    variance = "mu + mu / psi"

    def logp(self, y: Any, predictor: Any, exposure: Any, extra: Any) -> TensorVariable:
        size = extra * exposure * pt.exp(predictor)
        ways = pt.gammaln(y + size) - pt.gammaln(size) - pt.gammaln(y + 1)
        return ways - size * pt.log1p(1 / extra) - y * pt.log1p(extra)

    def shape(self, mean: Any, psi: Any) -> Any:
        return psi * mean

    def discount(self, information: Any, rows: Any, extra: Any) -> Any:
        return information / (1 + 1 / extra)


class NB2(NegativeBinomial):
    name = "nb2"
    variance = "mu + mu^2 / psi"

    def logp(self, y: Any, predictor: Any, exposure: Any, extra: Any) -> TensorVariable:
        rising = pt.gammaln(y + extra) - pt.gammaln(extra) - y * pt.log(extra)
        constant = y * pt.log(exposure) - pt.gammaln(y + 1)
        spread = (y + extra) * pt.log1p(exposure * pt.exp(predictor) * (1 / extra))
        return rising + y * predictor - spread + constant

    def shape(self, mean: Any, psi: Any) -> Any:
        return psi

    def log_density(self, y: np.ndarray, predictor: Any, exposure: Any, extra: Any) -> np.ndarray:
        if np.shape(extra)[-1:] != (1,):
            return super().log_density(y, predictor, exposure, extra)
        distinct, which = np.unique(y, return_inverse=True)
        ways = special.gammaln(distinct + extra) - special.gammaln(extra)
        ways -= special.gammaln(distinct + 1) + distinct * np.log(extra)
        spread = (y + extra) * np.log1p(exposure * np.exp(predictor) / extra)
        return ways[..., which] + y * (predictor + np.log(exposure)) - spread

    def discount(self, information: Any, rows: Any, extra: Any) -> Any:
        return information / (1 + information / rows * (1 / extra))


class _InflatedPoisson(stats.rv_discrete):
    def _argcheck(self, mu: Any, zero: Any) -> Any:
        return (mu >= 0) & (zero >= 0) & (zero < 1)

    def _logpmf(self, k: Any, mu: Any, zero: Any) -> Any:
        counted = np.log1p(-zero) + stats.poisson.logpmf(k, mu)
        return np.where(k == 0, np.log(zero + np.exp(counted)), counted)

    def _pmf(self, k: Any, mu: Any, zero: Any) -> Any:
        return np.exp(self._logpmf(k, mu, zero))

    def _cdf(self, k: Any, mu: Any, zero: Any) -> Any:
        return zero + (1 - zero) * stats.poisson.cdf(k, mu)

    def _rvs(self, mu: Any, zero: Any, size: Any = None, random_state: Any = None) -> Any:
        return random_state.poisson(mu, size) * (random_state.uniform(size=size) >= zero)


class ZeroInflatedPoisson(LogLink):
    """With probability `p_zero` the count is zero, and otherwise it is Poisson."""

    name = "zip"
    variance = "mu + mu^2 p_zero / (1 - p_zero)"
    extra = "p_zero"

    def add_extra(self, priors: Priors, spread: float) -> TensorVariable:
        return priors.interval("p_zero", (0, 1), Prior("Uniform", lower=0, upper=1))

    def logp(self, y: Any, predictor: Any, exposure: Any, extra: Any) -> TensorVariable:
        counted = pt.log1p(-extra) + Poisson().logp(y, predictor, exposure, extra)
        return pt.switch(pt.eq(y, 0), pt.log(extra + pt.exp(counted)), counted)

    def distribution(self, predictor: Any, exposure: Any, extra: Any) -> Any:
        return _InflatedPoisson(name="zip")(exposure * np.exp(predictor), extra)

    def rate(self, predictor: Any, extra: Any) -> np.ndarray:
        return (1 - extra) * np.exp(predictor)


FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (Gaussian(), Binomial(), Poisson(), NB1(), NB2(), ZeroInflatedPoisson())
}


def get_family(name: str) -> Family:
    """The family of this name."""
    require_choice(name, FAMILIES, "family")
    return FAMILIES[name]
