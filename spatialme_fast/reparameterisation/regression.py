"""Choosing the coordinates for a builder's model, from its record of terms."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import sparse
from scipy.special import expit, log_expit, logit

from spatialme_fast.integration.rules import classical_terms
from spatialme_fast.reparameterisation.centering import PartlyCentered
from spatialme_fast.reparameterisation.coordinates import Coordinates, Decorrelated
from spatialme_fast.reparameterisation.covariates import reparameterise_covariates
from spatialme_fast.reparameterisation.disattenuation import Disattenuated
from spatialme_fast.reparameterisation.fields import LARGE, Level, reparameterise_field
from spatialme_fast.reparameterisation.fixed_effects import BesideDrift
from spatialme_fast.reparameterisation.groups import Swept, noise_from
from spatialme_fast.reparameterisation.kinds import kind_of
from spatialme_fast.reparameterisation.outcomes import AsRecorded, outcome_of
from spatialme_fast.reparameterisation.precision import typical_variance
from spatialme_fast.reparameterisation.pseudo_data import (
    AreaSummary,
    PseudoData,
    is_strong,
    of_share,
    share_effect,
)
from spatialme_fast.reparameterisation.variances import (
    Attenuated,
    Pooled,
    Regrouped,
    Softened,
    Variance,
)
from spatialme_lib.fields import BYM2
from spatialme_lib.fields.base import Value
from spatialme_lib.models import ArealModel
from spatialme_lib.models.offset import OffsetTerm
from spatialme_lib.models.outcome import Regression
from spatialme_lib.models.random_effects import Effect
from spatialme_lib.models.trend import with_trends


def is_vetted(model: ArealModel) -> bool:
    """Whether the library wrote the whole model, and so wrote it in a stable form."""
    modules = (type(error).__module__ for error in model.error_models.values())
    return not model.additions and all(each.startswith("spatialme_lib.") for each in modules)


def choose_coordinates(model: ArealModel, integrated: bool) -> Coordinates:
    """Coordinates for the parameters, and unless they are `integrated` out, the latent values."""
    # Any other model is rewritten, and PyTensor 2 can fail to finish on a conditioned field.
    c = Coordinates(factorise=is_vetted(model))
    variances = Variance.all_of(model)
    for variance in variances.values():
        c.add(variance)
    kinds = {name: kind_of(term, name) for name, term in model.errors.items()}
    unknowns = reparameterise_covariates(c, model, kinds, variances, integrated)
    regression = model.regression
    if regression is None:
        return c

    design = regression.design
    beta = regression.beta
    outcome = outcome_of(model)
    level = Level(regression.intercept, outcome.level, regression.spread / 5)
    offset = model.offset if isinstance(model.offset, OffsetTerm) else None
    if integrated or not (model.phi or offset):
        c.add(level.standardised())
    trends = with_trends(model.errors)
    if not all(model.error_models[name].attenuates or name in trends for name in kinds):
        _near_plug_in(c, regression)
    elif BesideDrift(model).applies:
        c.add(BesideDrift(model))
    elif beta is not None:
        c.add(Decorrelated(beta, design.fitted_X.to_numpy(), regression.spread / 10))
        if unknowns and set(unknowns) <= set(design.X):
            c.add(Disattenuated(model, unknowns))
    for kind in kinds.values():
        kind.after_slopes(c, model)
    if design.se is not None and model.extra is not None:
        _true_outcomes(c, model, regression, variances)
    parts = _group_effects(c, model, regression, outcome, outcome.choose(c, variances), variances)
    if integrated:
        _ridges(c, model, regression, variances)
    elif model.phi or offset:
        summary = outcome.true(
            AreaSummary.of(design, (model.phi and model.phi.units) or design.rows)
        )
        _area_effects(c, model, summary, parts, offset, level, variances, unknowns)
    outcome.finish(c)
    for part in parts:
        c.values[regression.intercept] -= part.mean
    if beta is not None and not regression.center:  # so far it has been at the means
        c.values[regression.intercept] -= (regression.means(model.true_terms) * beta).sum()
    return c


def _near_plug_in(c: Coordinates, regression: Regression) -> None:
    """A slope of the wrong sign, with every error reversed, is a local peak that traps a chain."""
    design = regression.design
    X = regression.design.centred_X
    summary = AreaSummary.of(design, design.rows.each_alone())
    root = np.sqrt(np.minimum(summary.information, np.median(summary.information[design.fitted])))
    A = root[:, None] * np.column_stack([np.ones(len(X)), X])
    c.add(Decorrelated(regression.beta, design.fitted_X.to_numpy(), regression.spread / 100))
    c.values[regression.beta] += np.linalg.lstsq(A, root * summary.predictor)[0][1:]


def _true_outcomes(
    c: Coordinates, model: ArealModel, regression: Regression, variances: dict[str, Variance]
) -> None:
    y, se = regression.design.on_link_scale
    true = model["predictor"]
    assert se is not None
    linear, sigma = true.owner.op.dist_params(true.owner)
    seen = PseudoData(len(y), np.nan_to_num(y) - linear, np.nan_to_num(se**-2))
    c.add(PartlyCentered(true, seen, sigma**-2, mean=linear))
    if "_y" in variances and not model.phi:
        c.add(Softened(variances["_y"], np.array(0.5 * np.nanmedian(se))))


class Part(NamedTuple):
    """Something in each row's predictor, whose `mean` the intercept gives up."""

    by_row: Value
    mean: Value


def _less(pseudo: PseudoData, summary: AreaSummary, parts: list[Part]) -> PseudoData:
    for part in parts:
        pseudo = pseudo.less(summary.average(part.by_row - part.mean))
    return pseudo


def _group_effects(
    c: Coordinates,
    model: ArealModel,
    regression: Regression,
    outcome: AsRecorded,
    shifts: list[Value],
    variances: dict[str, Variance],
) -> list[Part]:
    """From the largest groups down. Each sees the data less the earlier, and through the later."""
    parts = [Part(shift, shift.mean()) for shift in shifts]
    later = sorted(model.groups.values(), key=lambda effect: len(effect.areas))
    while later:
        effect = later.pop(0)
        assert effect.units
        summary = outcome.true(AreaSummary.of(regression.design, effect.units))
        explained, _ = _explained(model, regression, summary)
        pseudo = _less(summary.pseudo_data(model.extra, explained, 0.0), summary, parts)
        for other in filter(None, [*later, model.phi]):
            pseudo = pseudo.through(noise_from(other, summary))
        c.add(Swept(effect, pseudo))
        parts.append(Part(effect.by_row, effect.values.mean()))
        if variance := variances.get(effect.suffix):
            c.add(Softened(variance, np.array(0.2 * regression.spread)))
    return parts


def _area_effects(
    c: Coordinates,
    model: ArealModel,
    summary: AreaSummary,
    parts: list[Part],
    offset: OffsetTerm | None,
    level: Level,
    variances: dict[str, Variance],
    noisy: Collection[str],
) -> None:
    regression = model.regression
    assert regression
    design = regression.design
    phi = model.phi
    _, se = design.on_link_scale
    by_area, nearby = _explained(model, regression, summary)
    if not phi:
        c.add(level.standardised())
    center = level.center if phi else c.values[level.variable]
    pseudo = summary.pseudo_data(model.extra, center + by_area, center + nearby)
    pseudo = _less(pseudo, summary, parts)
    recorded = summary.averaging @ design.X.fillna(design.X.mean()).to_numpy()
    alone = not offset and (design.family.extra in (None, "p_zero") or model.extra is None)
    cheap = alone or (design.family.counts and pseudo.size > LARGE)
    information = _beside_noise(model, summary, recorded, noisy)
    cheap = cheap and not (model.groups or BesideDrift(model).applies)
    strong = cheap and is_strong(summary.predictor, information, recorded)
    if phi and design.family.counts and not strong and "" in variances:
        c.add(Softened(variances[""], np.array(0.5 * information.mean() ** -0.5)))
    elif se is not None and model.extra is None and not strong and "" in variances:
        c.add(Softened(variances[""], np.array(0.5 * np.nanmedian(se))))
    if offset:
        whole = AreaSummary.of(design, design.rows)
        known = whole.averaging @ logit(offset.known)
        eta = offset.eta
        if phi:
            seen = whole.pseudo_data(
                model.extra, center + _explained(model, regression, whole)[0], 0.0
            )
            seen = seen.through(phi.parameters["sigma"] ** 2 * typical_variance(phi))
            typical = typical_variance(eta)
            reparameterise_field(c, eta, seen.less(seen.level).over(expit(-known)), None)
            if {"", "_eta"} <= set(variances):
                slope = np.array(expit(-known).mean())
                c.add(Pooled({variances[""]: 1.0, variances["_eta"]: slope**2 * typical}))
        else:
            reparameterise_field(c, eta, of_share(known, pseudo), None, strong=True)
        effect = share_effect(known, offset.eta.values)[np.arange(pseudo.size) % len(known)]
        pseudo = pseudo.less(effect)._replace(nearby=None)
    if phi:
        reparameterise_field(c, phi, pseudo, level, strong)
    if phi and summary.rows.mean() < 1.5:  # each value has one row, whose noise it could be
        mean = np.median(summary.information[summary.information > 0])
        _pool(c, model, phi, "_y", 1 / mean if design.family.name == "nb1" else 1.0, variances)
    if offset:
        c.values[level.variable] -= log_expit(known).mean()


def _beside_noise(
    model: ArealModel, summary: AreaSummary, recorded: np.ndarray, noisy: Collection[str]
) -> np.ndarray:
    """The outcome's information about a field, where some covariates' errors could stand for it."""
    assert model.design
    terms = list(model.design.X)
    information = summary.information
    if not (noisy := [name for name in noisy if name in terms]):
        return information
    root = np.sqrt(np.minimum(information, np.median(information)))
    A = root[:, None] * np.column_stack([recorded, np.ones(len(root))])
    slopes = 2 * np.linalg.lstsq(A, root * summary.predictor)[0]  # the naive ones are too flat
    variance = sum(
        slopes[terms.index(name)] ** 2 * np.nanmedian(model.errors[name].error_sd) ** 2
        for name in noisy
    )
    return information / (1 + information * variance)


def _pool(
    c: Coordinates,
    model: ArealModel,
    effect: Effect,
    noise: str,
    weight: float,
    variances: dict[str, Variance],
) -> None:
    """Pool a field's variance with the one of suffix `noise`, which has this weight."""
    if not {noise, effect.suffix} <= set(variances):
        return
    own = variances[effect.suffix]
    other = variances[noise]
    rho = effect.parameters.get("rho")
    if isinstance(effect.field, BYM2) and rho is not None:
        arguments = model.chosen.used[rho.name].arguments
        if (arguments.get("lower", 0), arguments.get("upper", 1)) == (0, 1):
            c.add(Regrouped(own, rho, other, np.array(weight)))
            return
    c.add(Pooled({own: typical_variance(effect), other: np.array(weight)}))


def _explained(model: ArealModel, regression: Regression, summary: AreaSummary) -> list[Value]:
    """The effect of the centred covariates in each area, and in its surroundings."""
    if (beta := regression.beta) is None:
        return [0.0, 0.0]
    X = regression.design.X
    by_area = 0.0
    if BesideDrift(model).applies:  # nearly all of these columns are zeros
        entries = sparse.coo_array(summary.averaging @ X.to_numpy())
        total = pt.zeros(len(summary.rows))[entries.row].inc(entries.data * beta[entries.col])
        by_area = total - (regression.design.fitted_X.mean().to_numpy() * beta).sum()
        return [by_area, by_area]
    recorded = summary.averaging @ regression.design.centred_X
    nearby = pt.as_tensor(summary.smooth(recorded)) @ beta
    for k, name in enumerate(X):
        if name in model.errors:
            true = kind_of(model.errors[name], name).by_area(regression.design, summary)
        elif column := model.true_terms.get(name):
            true = summary.average(column.by_row - column.mean)
        else:
            true = None
        if true is not None:
            by_area += beta[k] * true
            recorded[:, k] = 0
    return [by_area + pt.as_tensor(recorded) @ beta if recorded.any() else by_area, nearby]


def _ridges(
    c: Coordinates, model: ArealModel, regression: Regression, variances: dict[str, Variance]
) -> None:
    fields = [(model.phi, "_y")]
    for name, term in classical_terms(model).items():
        fields.append((term.phi, f"_e_{name}"))
        true = f"_e_{name}" if term.error.residual else f"_{name}"
        parts = true, f"_u_{name}", "_y"
        if not term.readings.squares and set(parts) <= set(variances):
            k = list(regression.design.X).index(name)
            c.add(Attenuated(regression.beta, k, *(variances[each] for each in parts)))
    for effect, noise in fields:
        if (
            effect
            and effect.units
            and len(effect.units.area) < 1.5 * len(effect.units.areas)
            and {noise, effect.suffix} <= set(variances)
        ):
            c.add(
                Pooled({variances[noise]: 1.0, variances[effect.suffix]: typical_variance(effect)})
            )
