"""Every operation that the C route accepts gives PyTensor's value, at the edges too."""

from itertools import product

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from pytensor.tensor.elemwise import Elemwise
from support import evaluate

from spatialme_fast.compiler import UntranslatableError, native, translate
from spatialme_fast.program import Program, split

SIZES = [1e-300, 1e-30, 1e-9, 0.5, 1, 2, 2.5, 20, 38, 700, 710, 750, 1e9, 1e30, 1e300, np.inf]
EDGES = np.r_[0, np.nan, SIZES, np.negative(SIZES)]
ARITY = {name: 1 + ("{1}" in text) + ("{2}" in text) for name, text in translate._SCALAR.items()}
ARITY |= dict.fromkeys(translate._JOINED, 2)


@pytest.fixture(autouse=True)
def unchecked(monkeypatch):
    """The comparison before sampling would hide a fault from these tests, by refusing."""
    monkeypatch.setattr(native, "_CHECKS", 0)


def in_both(inputs, outputs, values):
    program = Program(inputs, sum(each.sum() for each in inputs), outputs)
    compiled = native.NativeModel.of(program)
    found = split(compiled.calls.stored(np.concatenate(values, axis=None)), compiled.shapes)
    return found, evaluate(inputs, outputs, values)


def scalar_op(name):
    ops = (op for module in (ps.basic, ps.math) for op in vars(module).values())
    return next(op for op in ops if type(op).__name__.removeprefix("Scalar") == name)


def test_each_elementwise_operation():
    rng = np.random.default_rng(0)
    ordinary = rng.normal(size=(3, 2000)) * 10 ** rng.uniform(-3, 3, (3, 2000))
    values = list(np.hstack([np.array(list(product(EDGES, EDGES, EDGES[::5]))).T, ordinary]))
    inputs = [pt.tensor(shape=each.shape) for each in values]
    outputs = [
        Elemwise(scalar_op(name))(
            *(x > 0 if name in ("AND", "OR", "Invert") else x for x in inputs[:arity])
        )
        for name, arity in ARITY.items()
    ]
    for name, ours, theirs in zip(ARITY, *in_both(inputs, outputs, values), strict=True):
        floor = 1e-11 if name in ("Psi", "GammaLn") else 1e-305  # these two pass through zero
        np.testing.assert_allclose(ours, theirs.astype(float), 1e-11, floor, err_msg=name)


def test_a_sum_of_many_terms_is_checked_and_stays_in_c(monkeypatch):
    """Five jointly modelled covariates give such a sum."""
    monkeypatch.setattr(native, "_CHECKS", 2)
    x = pt.tensor(shape=(3,))
    total = pt.add(*(k * x for k in range(40)))
    found = native.NativeModel.of(Program([x], x.sum(), [total])).calls.stored(np.arange(3.0))
    np.testing.assert_allclose(found, [0, 780, 1560])


def test_each_reduction():
    reductions = {"Add": pt.sum, "Mul": pt.prod, "Maximum": pt.max}
    reductions |= {
        "AND": lambda x, axis: (x > 0).all(axis),
        "OR": lambda x, axis: (x > 0).any(axis),
    }
    assert set(reductions) == set(translate._REDUCTIONS)
    rng, x = np.random.default_rng(0), pt.tensor(shape=(400, 3, 2))
    special = rng.choice([0, np.nan, np.inf, -np.inf], x.type.shape)
    values = np.where(rng.random(x.type.shape) < 0.2, special, rng.normal(size=x.type.shape))
    outputs = [f(x, axis) for f in reductions.values() for axis in (None, 0, 1, 2, (1, 2))]
    for ours, theirs in zip(*in_both([x], outputs, [values]), strict=True):
        np.testing.assert_allclose(ours, theirs.astype(float), rtol=1e-10)


def random_step(rng, a, b):
    """One more operation on two 4 by 4 matrices."""
    rows, order, k = rng.integers(-4, 4, 4), rng.permutation(4), int(rng.integers(4))
    steps = [
        lambda: a + b[k],
        lambda: a * b[:, k, None],
        lambda: a.T - b[::-1],
        lambda: pt.tanh(a @ b),
        lambda: a[rows] / (1 + b**2),
        lambda: a[rows, order] + b[:, rows],
        lambda: pt.inc_subtensor(a[rows], b),
        lambda: pt.inc_subtensor(a[rows, rows], b[0, k]),
        lambda: pt.set_subtensor(a[order[:2]], b[k]),
        lambda: pt.set_subtensor(a[1:, ::2], b[:-1, 1::2]),
        lambda: pt.inc_subtensor(a[order > 1], b[:2]),
        lambda: a.T.reshape((2, 8))[::-1].reshape((4, 4)) - b.mean(axis=k % 2),
        lambda: a - b.max(axis=k % 2, keepdims=True),
        lambda: pt.switch(a > b.T + 0.123, pt.sigmoid(a), pt.softplus(b)),
        lambda: pt.concatenate([a[:, :1], b[:, 1:]], axis=1),
        lambda: pt.concatenate([pt.stack([a[0, 0], b[k, 1], 1.5, a.sum()])[None], b[1:]]),
        lambda: pt.broadcast_to(a[k], (4, 4)) * pt.exp(-abs(b)),
        lambda: pt.zeros_like(a) + (a @ pt.tanh(b[k]))[:, None],
    ]
    return steps[rng.integers(len(steps))]()


@pytest.mark.parametrize("seed", range(12))
def test_random_graphs_of_moves_updates_and_products(seed):
    rng, inputs = np.random.default_rng(seed), [pt.tensor(shape=(4, 4)) for _ in range(2)]
    made = list(inputs)
    for _ in range(14):
        made.append(random_step(rng, made[-1], made[rng.integers(len(made))]))
    total = sum((each * rng.normal(size=(4, 4))).sum() for each in made)
    program = Program(inputs, total, made[2:], vetted=bool(seed % 2))
    compiled, point = native.NativeModel.of(program), rng.normal(size=32)
    outputs = [total, *pytensor.grad(total, inputs), *made[2:]]
    logp, one, other, *stored = evaluate(inputs, outputs, split(point, program.shapes))
    found = np.r_[*compiled.calls.logp(point), compiled.calls.stored(point)]
    expected = np.concatenate([logp, one, other, stored], axis=None)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


REFUSED = {
    "a sum of booleans": (lambda x: (x > 0) + (x > 1), "not float64"),
    "a count of booleans": (lambda x: (x > 0).sum(), "not float64"),
    "truncation": (lambda x: x.astype("int64"), "not float64"),
    "single precision": (lambda x: x.astype("float32"), "not float64"),
    "an empty array": (lambda x: pt.exp(x[:0]).sum(), "empty"),
    "an element set twice": (lambda x: pt.set_subtensor(x[[0, 0]], x[1:]), "set twice"),
    "a moving index": (lambda x: x[x > 0], "depends on the parameters"),
    "an assertion": (lambda x: pytensor.raise_op.Assert()(x, x[0] > 0), "Only PyTensor"),
    "random numbers": (lambda x: x + pt.random.normal(), "random numbers"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_c_could_get_wrong_is_refused(case):
    x, (graph, reason) = pt.tensor(shape=(3,)), REFUSED[case]
    with pytest.raises(UntranslatableError, match=reason):
        native.NativeModel.of(Program([x], x.sum(), [graph(x)]))
