"""The accelerator's sampler, against densities whose answers are known."""

import time

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy import stats

import spatialme_lib as sme
from spatialme_fast.chains import integrators, metric, nuts, running, with_nutpie
from spatialme_fast.compiler import compile_model
from spatialme_lib.chains import Run

INTEGRATORS = {
    "two stages": (integrators.TWO_STAGES, 2),
    "three stages": (integrators.THREE_STAGES, 2),
    "five stages": (integrators.FIVE_STAGES, 4),
}


@pytest.fixture(scope="module")
def skewed():
    """On PyMC's log scale, the curvature of these grows without limit towards the right."""
    with pm.Model() as model:
        pm.Gamma("x", np.array([0.7, 2.0, 9.0]), 1.0)
    return model


def assert_share_below(draws, distribution, shares):
    for share in shares:
        below = 1.0 * (draws < distribution.ppf(share))
        assert abs(below.mean() - share) < 4 * array_stats.mcse(below, method="mean")


@pytest.mark.parametrize("name", INTEGRATORS)
def test_each_integrator_has_its_order_on_a_pendulum(name):
    (kicks, drifts), order = INTEGRATORS[name]

    def swing(steps):
        q, p = 1.0, 0.5
        for _ in range(steps):
            for kick, drift in zip(kicks, [*drifts, 0], strict=True):
                p -= kick * np.sin(q) / steps
                q += drift * p / steps
        return np.array([q, p])

    coarse, fine = (np.linalg.norm(swing(steps) - swing(500)) for steps in (4, 8))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("name", INTEGRATORS)
def test_draws_have_the_quantiles_of_a_skewed_density(skewed, name, monkeypatch):
    monkeypatch.setattr(nuts, "integrator_for", lambda size: INTEGRATORS[name][0])
    draws = sme.sample(skewed, 1, draws=20_000, quiet=True)["posterior"]["x"].to_numpy()
    for k, shape in enumerate([0.7, 2, 9]):
        assert_share_below(draws[..., k], stats.gamma(shape), [0.01, 0.2, 0.5, 0.8, 0.99])


def test_halved_steps_leave_the_density_unchanged(skewed):
    """The scales are so large that most paths need them. With no reversal check, this fails."""
    calls = compile_model(skewed, ["x"]).calls
    rough = metric.Metric.diagonal(np.zeros(3), np.array([3.0, 1.0, 0.4]))
    chain = nuts.Chain(calls, rough, np.random.default_rng(0))
    chain.settings.step, chain.settings.max_halvings = 1.5, 6
    _, draws, found = chain.advance(300_000, "stored")
    assert (found["halvings"] > 0).mean() > 0.5
    for k, shape in enumerate([0.7, 2, 9]):
        assert_share_below(draws[:, k].reshape(4, -1), stats.gamma(shape), [0.05, 0.5, 0.95])


@pytest.mark.parametrize("backend", ["c", "numba"])
def test_very_unequal_scales_are_learnt(backend):
    mu, sd = np.linspace(-3, 3, 14), np.geomspace(1e-3, 30, 14)
    with pm.Model() as model:
        pm.Normal("x", mu, sd)
    fit = sme.sample(model, 1, tune=300, backend=backend)
    found = sme.summarize(fit, ["x"])
    assert (abs(found["estimate"] - mu) < 4 * sd / np.sqrt(found["ess"])).all()
    np.testing.assert_allclose(found["sd"], sd, rtol=0.08)
    assert fit["sample_stats"]["n_steps"].mean() < 12


def test_the_metric_whitens_a_normal_density_whose_latent_values_follow_its_parameters():
    rng = np.random.default_rng(0)
    root = np.diag(rng.uniform(0.1, 3, 42))
    root[:, :2] += 2 * rng.normal(size=(42, 2))
    precision = np.linalg.inv(root @ root.T)
    points = rng.normal(size=(4000, 42)) @ root.T
    scale = np.diag(precision) ** -0.5
    found = metric.learnt(
        lambda x: (0.0, -precision @ x), points, -points @ precision, np.arange(2), scale
    )
    linear = np.diag(found.scale)
    linear[:, found.parameters] = (np.eye(42)[found.parameters] + found.paths).T @ found.root
    assert np.linalg.cond(np.outer(scale, scale) * precision) > 1000
    assert np.linalg.cond(linear.T @ precision @ linear) < 1.5


def test_a_centred_hierarchy_mixes_well_and_has_its_exact_posterior():
    y = np.random.default_rng(0).normal(5, 3, 200)
    with pm.Model() as model:
        effects = pm.Normal("effects", pm.Normal("mu", 0, 10), 0.1, shape=200)
        pm.Normal("y", effects, 3, observed=y)
    fit = sme.sample(model, 1, quiet=True)
    precision = 0.01 + 200 / 9.01
    exact = stats.norm(y.sum() / 9.01 / precision, precision**-0.5)
    assert_share_below(fit["posterior"]["mu"].to_numpy(), exact, [0.05, 0.5, 0.95])
    assert fit["sample_stats"]["n_steps"].mean() < 16  # with scales alone, the ridge needs over 50


def test_a_funnel_gets_more_transitions_and_still_fails_the_check():
    with pm.Model() as model:
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 3) / 2), shape=20)
    with pytest.warns(sme.ConvergenceWarning):
        fit = sme.sample(model, 1, quiet=True)
    assert (fit["sample_stats"]["transitions"] == 5).all()
    with pytest.warns(sme.ConvergenceWarning):
        hasty = sme.sample(model, 1, tune=150, quiet=True)
    assert (hasty["sample_stats"]["transitions"] == 1).all()


def test_a_wall_gives_divergences():
    with pm.Model() as model:
        pm.Potential("wall", pm.math.switch(pm.Normal("x") > 0.5, -np.inf, 0))
    with pytest.warns(sme.ConvergenceWarning, match=r"[1-9][\d,]* divergences"):
        fit = sme.sample(model, 1, quiet=True)
    assert fit["posterior"]["x"].max() <= 0.5


def test_a_sudden_fall_in_the_energy_is_a_divergence():
    """Rounding gives such a cliff where a variance is so small that its values become equal."""
    with pm.Model() as model:
        pm.Potential("cliff", pm.math.switch(pm.Normal("x") < -2.5, 300, 0))
    with pytest.warns(sme.ConvergenceWarning, match=r"[1-9][\d,]* divergences"):
        fit = sme.sample(model, 1, quiet=True)
    assert fit["posterior"]["x"].mean() > -1


def test_a_start_very_far_from_the_posterior_is_left_behind():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 1e7, shape=30), 0.01, observed=np.full(30, 1e6))
    assert abs(sme.sample(model, 1, quiet=True)["posterior"]["mu"] - 1e6).max() < 0.07


def test_a_divergence_between_two_draws_is_reported():
    found = np.zeros((2, 3), [(name, float) for name in nuts.STATS])
    found["diverging"][1, 0] = 1
    assert running._joined(found)["diverging"].tolist() == [0, 1]


def test_chains_are_distinct_and_do_not_depend_on_the_batches(skewed, monkeypatch):
    first = sme.sample(skewed, 1, chains=5, thin=4, quiet=True)
    monkeypatch.setattr(nuts, "_BATCH", 20)
    xr.testing.assert_equal(first, sme.sample(skewed, 1, chains=5, thin=4, quiet=True))
    assert len(set(first["posterior"]["x"][:, -1, 0].to_numpy())) == 5
    xr.testing.assert_equal(
        first["posterior"].to_dataset(), first["unthinned"].to_dataset().thin(draw=4)
    )


def test_an_interrupt_stops_every_chain(skewed, monkeypatch):
    chains, start = [], running.start
    monkeypatch.setattr(running, "start", lambda *a: chains.append(start(*a)) or chains[-1])

    def interrupt(done):
        raise KeyboardInterrupt

    run = Run(draws=100, tune=5_000_000, chains=4, target_accept=0.9, thin=1)
    with pytest.raises(KeyboardInterrupt):
        running.run_chains(compile_model(skewed, ["x"]), run, 1, np.zeros(0, int), interrupt)
    done = [chain.settings.done for chain in chains]
    time.sleep(0.05)
    assert done == [chain.settings.done for chain in chains]
    assert max(done) < run.tune


def test_with_no_compiler_nutpie_runs_the_chains(monkeypatch, capsys):
    monkeypatch.setattr(nuts, "is_available", lambda: False)
    monkeypatch.setattr(with_nutpie, "_UNWANTED_BYTES", 0)
    with pm.Model() as model:
        pm.Normal("x", np.linspace(-3, 3, 14), np.geomspace(1e-3, 30, 14))
    fit = sme.sample(model, 1, backend="numba", quiet=True)
    assert "With no C compiler" in capsys.readouterr().out
    assert sme.draws_of(fit, "x").mean(axis=0)[0] == pytest.approx(-3, abs=2e-4)
