"""Reading a fit: draws, summaries, Monte Carlo errors and convergence."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from spatialme_lib.errors import ConvergenceError, InputError, require_choice

MAX_R_HAT, MIN_ESS = 1.01, 400
INTERVAL = (0.025, 0.975)

_SUSPECTS = 5
_BATCHES = 20


def parameters(fit: xr.DataTree) -> dict[str, np.ndarray]:
    """The draws, as chain by draw, of each single-valued parameter and each term's slope."""
    found = {}
    for name, values in fit["posterior"].data_vars.items():
        if name == "beta" and "term" in values.dims:
            found.update({str(t): values.sel(term=t).to_numpy() for t in values["term"].to_numpy()})
        elif values.ndim == 2:
            found[str(name)] = values.to_numpy()
    return found


def draws_of(fit: xr.DataTree, name: str) -> np.ndarray:
    """All draws of a parameter, a term or a latent vector, with chains joined on the first axis."""
    named, posterior = parameters(fit), fit["posterior"]
    if name not in named and name in ("predictor", "phi") and name not in posterior:
        raise InputError(f"This fit has no draws of {name}. Was it made with store_latent=False?")
    require_choice(name, [*named, *(str(v) for v in posterior.data_vars if v not in named)], "name")
    values = named[name] if name in named else posterior[name].to_numpy()
    return values.reshape(-1, *values.shape[2:])


def describe(draws: np.ndarray, index: Collection[Hashable] | None = None) -> pd.DataFrame:
    """The mean, standard deviation and 95% interval of each column of draws."""
    lower, upper = np.quantile(draws, INTERVAL, axis=0)
    columns = {"estimate": draws.mean(0), "sd": draws.std(0, ddof=1), "lower": lower}
    return pd.DataFrame(columns | {"upper": upper}, index=index)


def summarize(fit: xr.DataTree, names: Iterable[str] | None = None) -> pd.DataFrame:
    """Each parameter's mean, sd and 95% interval, with its bulk ESS and R-hat."""
    named = parameters(fit)
    chosen = pd.Index(list(named if names is None else names), name="parameter")
    for name in chosen:
        require_choice(name, named, "parameter")
    stacked = np.stack([named[name] for name in chosen])
    table = describe(stacked.reshape(len(chosen), -1).T, chosen)
    return table.assign(ess=array_stats.ess(stacked).astype(int), r_hat=array_stats.rhat(stacked))


def statistics(
    draws: Mapping[str, np.ndarray], quantiles: Iterable[float] = INTERVAL
) -> pd.DataFrame:
    """Means, sds and quantiles of chain-by-draw arrays, with Monte Carlo errors for scoring."""
    rows = []
    for name, x in draws.items():
        found = {
            "mean": (x.mean(), array_stats.mcse(x, method="mean")),
            "sd": (x.std(ddof=1), array_stats.mcse(x, method="sd")),
        }
        for p in quantiles:
            error = array_stats.mcse(x, method="quantile", prob=p)
            found[f"{100 * p:g}%"] = np.quantile(x, p), error
        ess = float(array_stats.ess(x))
        rows += [(name, key, value, float(error), ess) for key, (value, error) in found.items()]
    return pd.DataFrame(rows, columns=["parameter", "statistic", "value", "mcse", "ess"])


def batch_error(statistic: Callable[[np.ndarray], float], draws: np.ndarray) -> float:
    """The Monte Carlo error of any statistic, from its spread over consecutive batches of draws."""
    values = [statistic(batch) for batch in np.array_split(draws, _BATCHES)]
    return float(np.std(values, ddof=1) / np.sqrt(_BATCHES))


@dataclass(frozen=True)
class Convergence:
    """The worst R-hat and bulk ESS of a fit, whose they are, and its divergences."""

    r_hat: float
    r_hat_of: str
    ess: float
    ess_of: str
    divergences: int

    @property
    def ok(self) -> bool:
        """R-hat at most 1.01, bulk ESS at least 400 and no divergences."""
        return self.r_hat <= MAX_R_HAT and self.ess >= MIN_ESS and not self.divergences

    @property
    def complaint(self) -> str:
        """What is wrong, and what to try."""
        return (
            f"The fit has not converged: {self}. It needs R-hat at most {MAX_R_HAT}, bulk ESS at "
            f"least {MIN_ESS} and no divergences. More draws help with the first two; for "
            "divergences, raise target_accept or ask whether the data can identify the model."
        )

    def __str__(self) -> str:
        return (
            f"largest R-hat {self.r_hat:.3f} ({self.r_hat_of}), smallest bulk ESS "
            f"{self.ess:,.0f} ({self.ess_of}), {self.divergences} divergences"
        )


def convergence(fit: xr.DataTree) -> Convergence:
    """Check every parameter, and in each latent vector the five elements that drift most."""
    checked = parameters(fit)
    for name, values in fit["posterior"].data_vars.items():
        if values.ndim > 2 and "term" not in values.dims:
            flat = values.to_numpy().reshape(*values.shape[:2], -1)
            labels = values[values.dims[2]].to_numpy() if values.ndim == 3 else range(flat.shape[2])
            checked.update({f"{name}[{labels[k]}]": flat[..., k] for k in _suspects(flat)})
    checked = {name: x for name, x in checked.items() if np.ptp(x) != 0} or checked
    stacked, names = np.stack(list(checked.values())), list(checked)
    r_hat = np.nan_to_num(array_stats.rhat(stacked), nan=np.inf, posinf=np.inf)
    ess = np.nan_to_num(array_stats.ess(stacked))
    divergences = int(fit["sample_stats"]["diverging"].sum()) if "sample_stats" in fit else 0
    return Convergence(
        float(r_hat.max()),
        names[r_hat.argmax()],
        float(ess.min()),
        names[ess.argmin()],
        divergences,
    )


def require_convergence(fit: xr.DataTree) -> xr.DataTree:
    """Return the fit if it has converged, and raise if not."""
    if not (check := convergence(fit)).ok:
        raise ConvergenceError(check.complaint)
    return fit


def _suspects(draws: np.ndarray) -> np.ndarray:
    """The elements whose means differ most between quarters of chains, for their spread."""
    means = np.concatenate([part.mean(axis=1) for part in np.array_split(draws, 4, axis=1)])
    spread = draws[:, ::10].std(axis=(0, 1))
    varies = spread > 1e-9 * abs(means).max(axis=0)
    drift = np.where(varies, means.std(axis=0) / np.where(varies, spread, 1), -1)
    return np.argsort(drift)[::-1][: min(_SUSPECTS, varies.sum())]
