import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import PYTHON, archipelago, car_covariance, car_logpdf, evaluate, lattice

from spatialme_lib import CAR, IID, InputError, StudentT
from spatialme_lib.fields.quadratic import quadratic_form


def density(field, areas, x, **parameters):
    with pm.Model():
        variable = field.variable("field", areas, **parameters)
    return evaluate([], pm.logp(variable, x), [])


@pytest.mark.parametrize("areas", [lattice(3, 4), archipelago()], ids=["lattice", "pieces"])
@pytest.mark.parametrize("rho", [-0.95, 0.0, 0.6, 0.999])
def test_car_density_is_the_dense_normal(areas, rho):
    x = np.random.default_rng(1).normal(size=len(areas))
    found = density(CAR(), areas, x, rho=rho, sigma=0.7, mu=0.3)
    assert found == pytest.approx(car_logpdf(x, areas, rho, 0.7, 0.3))


def test_car_allows_rho_below_minus_one_where_the_graph_does():
    triangle = type(archipelago()).from_neighbors({"a": "bc", "b": "ac", "c": "ab"})
    x = np.array([0.2, -1.0, 0.5])
    found = density(CAR(), triangle, x, rho=-1.9, sigma=1.0)
    assert found == pytest.approx(car_logpdf(x, triangle, -1.9, 1.0))


def test_iid_density_is_normal(grid):
    x = np.linspace(-1, 2, len(grid))
    assert density(IID(), grid, x, sigma=0.7) == pytest.approx(stats.norm(0, 0.7).logpdf(x).sum())


def test_quadratic_form_has_first_and_second_derivatives(grid):
    x, value, W = pt.dvector(), np.linspace(0, 1, len(grid)), grid.weights.toarray()
    gradient = pytensor.grad(quadratic_form(grid.weights, x), x)
    first, second = evaluate([x], [gradient, pytensor.grad(gradient[1], x)], [value])
    np.testing.assert_allclose(first, 2 * W @ value)
    np.testing.assert_allclose(second, 2 * W[1])


def test_car_draws_have_the_dense_covariance():
    areas, rng = archipelago(), np.random.default_rng(2)
    draws = np.array([CAR().draw(areas, rho=0.8, sigma=2, seed=rng) for _ in range(3000)])
    whitened = np.linalg.solve(np.linalg.cholesky(car_covariance(areas, 0.8, 2)), draws.T)
    np.testing.assert_allclose(np.cov(whitened), np.eye(len(areas)), atol=0.1)


def test_pymc_draws_from_a_field_too():
    with pm.Model():
        field = CAR().variable("field", archipelago(), rho=0.8, sigma=2.0, mu=5.0)
    draws = pm.draw(field, 1500, random_seed=3, mode=PYTHON)
    np.testing.assert_allclose(draws.mean(axis=0), 5, atol=0.4)
    np.testing.assert_allclose(
        draws.var(axis=0), car_covariance(archipelago(), 0.8, 2).diagonal(), rtol=0.15
    )


def test_student_draws_have_heavy_tails():
    draws = StudentT().draw(lattice(40, 50), nu=3, sigma=2, seed=4)
    assert stats.kstest(draws, stats.t(3, scale=2).cdf).pvalue > 0.001
    assert stats.kstest(draws, stats.norm(0, draws.std()).cdf).pvalue < 0.001


def test_dependence_of_one_points_to_the_intrinsic_model(grid):
    with pytest.raises(InputError, match="intrinsic"):
        CAR(rho=1).draw(grid, sigma=1)
