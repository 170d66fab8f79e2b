"""A Gaussian outcome with its Leroux fields and true covariate integrated out exactly.

With p the mean reading of a covariate x and u its error, the two series

    p - its trend      =  the field of x  +  its residual + u
    y - its trend in p =  the field of y  +  its residual - beta u

are each a field plus white noise, and `fields.kalman` gives their joint density.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Variable

from spatialme_lib.errors import InputError
from spatialme_lib.fields import Field, Leroux, LerouxAR1
from spatialme_lib.fields.kalman import Series, Smoother, pair_logp
from spatialme_lib.models.classical import Proxy, add_parameters
from spatialme_lib.models.design import Design
from spatialme_lib.models.effects import field_parameters, units_of
from spatialme_lib.models.model import ArealModel
from spatialme_lib.models.panel import Panel
from spatialme_lib.models.variances import follow_attenuation, pool

MOST_AREAS = 3000


def obstacle(design: Design, own: Field | None, proxies: list[Proxy], others: int) -> str:
    """Why a Gaussian model cannot be integrated, if it cannot; `others` counts other errors."""
    rows, fields = design.rows, [own, *(proxy.error.field for proxy in proxies)]
    periods = rows.table[rows.time].nunique() if rows.time else 1
    reasons = {
        "its fields are not all Leroux fields": not all(
            isinstance(each, Leroux | LerouxAR1 | None) for each in fields
        ),
        "it has a survey error, or more than one error": others or len(proxies) > 1,
        "some areas lack an outcome in some periods": (
            design.observed.sum() < periods * len(rows.areas)
        ),
        "its rows' readings differ in precision": any(np.ptp(p.information) for p in proxies),
        f"it has over {MOST_AREAS:,} areas": any(fields) and len(rows.areas) > MOST_AREAS,
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


@dataclass
class Integrated:
    """The data as the filter needs them, and the model's `symbols` by their roles.

    Rows go to `cell` in a grid of periods by areas, which is then multiplied by `basis`.
    """

    design: Design
    proxy: Proxy | None
    fields: dict[str, Field | None]
    cell: np.ndarray
    seen: np.ndarray
    basis: np.ndarray | None
    eigenvalues: np.ndarray
    centers: tuple[pd.Series, pd.Series | None]
    symbols: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)

    def load(self, design: Design, proxy: Proxy | None) -> None:
        """Put these values in the model's data containers."""
        if not design.rows.index.equals(self.design.rows.index) or list(design.X) != list(
            self.design.X
        ):
            raise InputError("New data must have the same areas, periods and terms as the old.")
        self.design, self.proxy = design, proxy
        values = {"y": design.y, "one": np.ones(len(design.y)), "X": (design.X - self.centers[0]).T}
        if proxy:
            values |= {"p": proxy.mean, "C": (proxy.X - self.centers[1]).T}
        values = {name: self.rotate(np.asarray(rows, float)) for name, rows in values.items()}
        values |= {"seen": self.seen, "eigenvalues": self.eigenvalues}
        if proxy:
            counts = proxy.values.count(axis=1)
            values |= {"information": proxy.information[0], "squares": proxy.squares}
            values["repeats"] = (counts - 1).sum()
            values["constant"] = (counts * np.log(proxy.weights) - np.log(proxy.information)).sum()
        for name, value in values.items():
            array = np.array(value, float)
            self.data.setdefault(name, pytensor.shared(array)).set_value(array)

    def rotate(self, by_row: np.ndarray) -> np.ndarray:
        """From rows, on the last axis, to periods and eigenvectors."""
        size = len(self.seen) * len(self.eigenvalues)
        grid = np.zeros((*by_row.shape[:-1], size))
        grid[..., self.cell] = by_row
        if self.basis is None:
            return grid
        return (grid.reshape(-1, len(self.basis)) @ self.basis).reshape(grid.shape)

    def to_cells(self, rotated: np.ndarray, power: int = 1) -> np.ndarray:
        """Rotate back, giving draw by cell. With `power` 2, the same for a matrix's diagonal."""
        flat = rotated.reshape(-1, len(self.eigenvalues))
        return (flat if self.basis is None else flat @ self.basis.T**power).reshape(
            len(rotated), -1
        )

    def system(self, p: Mapping[str, Any], d: Mapping[str, Any]) -> tuple[Series, Series, Any, Any]:
        """The filter's arguments, from parameters and data that are both symbols or both arrays."""
        left = d["y"] - p["level"] * d["one"] - (p["beta"] @ d["X"] if "beta" in p else 0.0)
        if self.proxy is None:
            outcome = self._series("y", left, p["sigma_y"] ** 2, p, d)
            return (
                self._series("none", 0.0 * d["y"], 1 / (2 * np.pi), p, d),
                outcome,
                0.0,
                d["seen"],
            )
        error, readings = p["sigma_u"] ** 2 / d["information"], d["p"] - p["mu"] * d["one"]
        for k in range(self.proxy.X.shape[1]):
            readings = readings - p[f"alpha {k}"] * d["C"][k]
        return (
            self._series("x", readings, p["sigma_e"] ** 2 + error, p, d),
            self._series("y", left, p["sigma_y"] ** 2 + p["slope"] ** 2 * error, p, d),
            -p["slope"] * error,
            d["seen"],
        )

    def _series(
        self, key: str, values: Any, noise: Any, p: Mapping[str, Any], d: Mapping[str, Any]
    ) -> Series:
        nothing, kind = 0.0 * d["eigenvalues"], self.fields.get(key)
        if kind is None:
            return Series(values, 0.0, nothing, nothing, noise)
        variance = p[f"{key} sigma"] ** 2 / (1 + p[f"{key} rho"] * (d["eigenvalues"] - 1))
        if not isinstance(kind, LerouxAR1):
            return Series(values, 1.0, variance, nothing, noise)
        rho = p[f"{key} rho_time"]
        return Series(values, rho, variance / kind.first_precision(rho), variance, noise)

    def numbers(self, draws: Callable[[str], np.ndarray]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The arguments of `system`, from a function that gives the draws of a name."""

        def value(symbol: Any) -> Any:
            if not isinstance(symbol, Variable) or symbol.name is None:
                return getattr(symbol, "get_value", lambda: symbol)()
            return (found := draws(symbol.name)).reshape(len(found), -1)

        p = {role: value(symbol) for role, symbol in self.symbols.items()}
        return self.derived(p), {name: each.get_value() for name, each in self.data.items()}

    def derived(self, p: dict[str, Any]) -> dict[str, Any]:
        """Add the level at the covariates' centres, and the slope of the covariate with error."""
        level, beta = p["Intercept"], p.get("beta")
        if beta is None:
            return p | {"level": level}
        level = level + (beta * p["means"]).sum(axis=-1, keepdims=beta.ndim > 1)
        if self.proxy is None:
            return p | {"level": level}
        k = list(self.design.X).index(self.proxy.name)
        return p | {"level": level, "slope": beta[:, [k]] if beta.ndim > 1 else beta[k]}

    def latent(
        self, p: dict[str, Any], d: dict[str, Any], rng: np.random.Generator
    ) -> dict[str, Any]:
        """One exact draw of the latent values for each draw of the parameters.

        Simulate everything afresh, then move it by the regression on the real data's difference
        from the simulated.
        """
        one, other, shared, seen = self.system(p, d)
        size, zero = other.values.shape, np.zeros(other.values.shape)
        states = [_simulate(each, len(seen), size, rng) for each in (one, other)]
        own, u, e, variance = p["sigma_y"] * rng.standard_normal(size), zero, zero, 0.0
        if self.proxy:
            variance = p["sigma_u"] ** 2 / d["information"]
            u, e = (sd * rng.standard_normal(size) for sd in (np.sqrt(variance), p["sigma_e"]))
        slope = p.get("slope", 0.0)
        one = one._replace(values=one.values - states[0] - e - u)
        other = other._replace(values=other.values - states[1] - own + slope * u)
        smoother = Smoother(one, other, shared, seen)
        weights = smoother.weights.reshape(2, *size)
        own = own + p["sigma_y"] ** 2 * weights[1]
        found = {"predictor": self.design.y - self.to_cells(own)[:, self.cell]}
        if self.proxy:
            u = u + variance * (weights[0] - slope * weights[1])
            found["x"] = self.proxy.mean - self.to_cells(u)[:, self.cell]
        for k, (key, series) in enumerate({"x": one, "y": other}.items()):
            if self.fields.get(key):
                moved = _accumulate(series, smoother.innovations[k], power=1)
                cells = self.to_cells(states[k] + moved)
                varies = isinstance(self.fields[key], LerouxAR1)
                found[f"{key} field"] = cells if varies else cells[:, : len(self.eigenvalues)]
        return found


def _simulate(series: Series, periods: int, size: tuple[int, int], rng: Any) -> np.ndarray:
    return _accumulate(series, rng.standard_normal((size[0], periods, size[1] // periods)), 0.5)


def _accumulate(series: Series, pulses: np.ndarray, power: float) -> np.ndarray:
    """The states whose innovations are `pulses` times their variances to some power."""
    states, later = [series.first**power * pulses[:, 0]], series.later**power
    for t in range(1, pulses.shape[1]):
        states.append(series.rho * states[-1] + later * pulses[:, t])
    return np.hstack(states)


def add_integrated(
    model: ArealModel,
    design: Design,
    own: Field | None,
    proxy: Proxy | None,
    symbols: dict[str, Any],
    spread: float,
) -> None:
    """Add the fields' and the error's parameters, and the likelihood of outcomes and readings.

    `symbols` holds the outcome's `Intercept` and `sigma_y`, and any `beta` with the `means`
    that take the intercept to the covariates' centres.
    """
    fields = {"y": own, "x": proxy.error.field if proxy else None}
    rows, suffixes = design.rows, {"y": ("", spread)}
    if proxy:
        p = add_parameters(model, proxy, design)
        model.coordinates.values[p.mu] = p.anchor
        symbols |= {"mu": p.mu, "sigma_e": p.sigma_e, "sigma_u": p.sigma_u}
        symbols |= {f"alpha {k}": each for k, each in enumerate(p.alpha)}
        suffixes["x"] = f"_{proxy.name}", proxy.mean.std()
    for key, kind in fields.items():
        if kind is not None:
            units_of(model, kind, rows)
            named = field_parameters(model, kind, rows.areas, *suffixes[key])
            symbols |= {f"{key} {name}": each for name, each in named.items()}
    if any(isinstance(kind, LerouxAR1) for kind in fields.values()):
        step = Panel.of(rows).step
    else:
        step = pd.factorize(rows.table[rows.time], sort=True)[0] if rows.time else 0 * rows.area
    n = len(rows.areas)
    eigenvalues, basis = rows.areas.laplacian_basis if any(fields.values()) else (np.ones(n), None)
    seen, centers = 1.0 * (np.bincount(step) > 0), (design.X.mean(), proxy and proxy.X.mean())
    found = model.integrated = Integrated(
        design, proxy, fields, step * n + rows.area, seen, basis, eigenvalues, centers, symbols
    )
    found.load(design, proxy)
    d = found.data
    if proxy and not proxy.squares:
        true_part = f"{'_e' * proxy.error.residual}_{proxy.name}"
        follow_attenuation(model, proxy.name, true_part, proxy.mean.std())
    for key, (suffix, size) in suffixes.items():
        if isinstance(fields[key], LerouxAR1):
            typical = pt.exp(-pt.log1p(symbols[f"{key} rho"] * (d["eigenvalues"] - 1)).mean())
            pool(model, {f"_e{suffix}" if suffix else "_y": 1.0, suffix: typical}, size)
    pm.Potential("y", pair_logp(*found.system(found.derived(symbols), d)))
    if proxy:  # what replicates say beyond their mean
        variance = symbols["sigma_u"] ** 2
        spread_term = d["repeats"] * pt.log(2 * np.pi * variance) + d["squares"] / variance
        pm.Potential(f"z_{proxy.name}", (d["constant"] - spread_term) / 2)
