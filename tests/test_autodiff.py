"""Programs and their derivatives, against CasADi's own."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sparsegnep.autodiff import stages, tape
from sparsegnep.autodiff.operations import UFUNCS, built_in
from sparsegnep.autodiff.program import Function, Program
from sparsegnep.autodiff.slopes import Jacobian, slopes
from sparsegnep.autodiff.template import COMMON, Domains, Template
from sparsegnep.autodiff.values import NOTHING, Side
from sparsegnep.kernels.workers import COMPILED_FROM, working

NAMES = {getattr(ca, name): name for name in dir(ca) if name.startswith("OP_")}
ARITHMETIC = [ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_NEG, ca.OP_TWICE, ca.OP_SQ]
LEFT_TO_CASADI = [ca.OP_ERFINV, ca.OP_ATANH, ca.OP_REMAINDER]


def written(outputs, x):
    program, domains = Program(), Domains()
    inputs = program.inputs(Side.X, np.arange(x.numel(), dtype=np.int32))
    formulas = Template(tape.tape_of([ca.densify(outputs)], [x]), np.zeros_like, domains)
    table = formulas.written(
        program, domains, iter([(len(formulas.reads), inputs[formulas.reads])])
    )
    return program, table.get(formulas.left_sides, COMMON)


def ours(outputs, x, point):
    """The values, their Jacobian, and that of the gradient of their sum."""
    (program, values), at, n = written(outputs, x), (point, NOTHING, NOTHING, NOTHING), x.numel()
    (first,) = slopes(program, values, [Side.X])
    (second,) = slopes(program, first.values, [Side.X], first.columns)
    jacobian, hessian = (
        Jacobian(program, first, (len(values), n)),
        Jacobian(program, second, (n, n)),
    )
    return Function(program, values)(at), jacobian(at).toarray(), hessian(at).toarray()


def theirs(outputs, x, point):
    formulas = [outputs, ca.jacobian(outputs, x), ca.hessian(ca.sum1(outputs), x)[0]]
    values, *matrices = (part.full() for part in ca.Function("f", [x], formulas)(point))
    return values.ravel(), *matrices


def assert_agree(outputs, x, point):
    for found, expected in zip(ours(outputs, x, point), theirs(outputs, x, point), strict=True):
        assert_allclose(found, expected, rtol=1e-10, atol=1e-12 * (1 + np.abs(expected).max()))


@pytest.mark.parametrize("code", [*UFUNCS, *ARITHMETIC, *LEFT_TO_CASADI], ids=NAMES.get)
def test_each_operation_has_casadis_values_and_slopes(code):
    numbers, operation = (
        [-np.inf, -2.5, -1, -0.3, 0, 0.3, 1, 2, 2.5, np.inf, np.nan],
        built_in(code),
    )
    grid = np.array([(a, b) for a in numbers for b in numbers]).ravel()
    x = ca.SX.sym("x", len(grid))
    outputs = operation.formula(*[x[::2], x[1::2]][: operation.arity])
    program, values = written(outputs, x)
    expected = ca.Function("f", [x], [outputs])(grid).full().ravel()
    assert_allclose(Function(program, values)((grid, *[NOTHING] * 3)), expected, rtol=1e-13)
    inside = np.array([0.7, 0.4]) + (code == ca.OP_ACOSH)
    assert_agree(outputs[0], x[:2], inside)


def random_graph(rng, x, nodes=120):
    """Later nodes read any earlier ones, so there are chains, shared parts and constants."""
    steps = [
        *[lambda a, b: a + b, lambda a, b: a - b] * 3,
        *[lambda a, b: a * ca.tanh(b), lambda a, b: rng.normal() * a, lambda a, b: 1.5 - a] * 2,
        *(lambda a, b: -a, lambda a, b: a + a, lambda a, b: ca.sin(a) ** 2, lambda a, b: a / 3),
        *(lambda a, b: a / (2 + ca.cos(b)), lambda a, b: ca.if_else(a > b, a, ca.atan(b))),
    ]
    known = x.elements()
    for _ in range(nodes):
        recent = known[-1 - int(rng.integers(3))], known[rng.integers(len(known))]
        known.append(steps[rng.integers(len(steps))](*recent[:: rng.choice([1, -1])]))
    return ca.vertcat(*(known[k] for k in rng.integers(len(known), size=8)), known[-1], 7, x[0])


@pytest.mark.parametrize("seed", range(40))
def test_random_graphs(seed):
    rng, x = np.random.default_rng(seed), ca.SX.sym("x", 6)
    assert_agree(random_graph(rng, x), x, rng.normal(size=6))


def test_compiled_loops_give_the_same(monkeypatch):
    for module in (stages, tape):
        monkeypatch.setattr(module, "CHUNK", 0)
    rng, x = np.random.default_rng(0), ca.SX.sym("x", 6)
    with working(2, COMPILED_FROM):
        assert_agree(random_graph(rng, x), x, rng.normal(size=6))


def test_the_instructions_in_memory_are_those_of_the_public_methods():
    x = ca.SX.sym("x", 6)
    outputs = random_graph(np.random.default_rng(1), x, 600) + ca.SX.sym("free")
    function = tape.function_of([outputs, ca.repmat(x, 200), outputs[:2]], [x[:2], x[2:]])
    fast, slow = tape._from_memory(function), tape._one_by_one(function)
    if not ca.__version__.startswith(tape.KNOWN_LAYOUTS):
        pytest.skip("this CasADi is read through its public methods alone")
    is_inner, is_constant = ~np.isin(slow.code, tape.LEAVES), slow.code == ca.OP_CONST
    has_second = is_inner | (slow.code == ca.OP_INPUT)
    assert_array_equal(fast.code, slow.code)
    assert_array_equal(fast.outputs, slow.outputs)
    assert_array_equal(fast.first[is_inner], slow.first[is_inner])
    assert_array_equal(fast.second[has_second], slow.second[has_second])
    assert_array_equal(fast.number[is_constant], slow.number[is_constant])


def test_calls_of_other_functions():
    x, z = ca.SX.sym("x", 40), ca.SX.sym("z", 4)
    table = ca.interpolant("table", "bspline", [np.arange(6.0)], np.sqrt(np.arange(6.0)))
    outputs = [z[0] * z[1] - z[3], ca.sin(z[1:3] * z[0])]
    inner = ca.Function("inner", [z[:3], z[3]], outputs, {"never_inline": True})
    calls = [table(x[k] + x[k + 1]) * inner(x[k : k + 3], x[0])[1][k % 2] for k in range(30)]
    assert_agree(ca.vertcat(*calls, inner(x[:3], calls[0])[0]), x, np.linspace(0.5, 2, 40))


def test_the_branch_that_is_not_taken_may_be_undefined():
    x = ca.SX.sym("x", 2)
    outputs = ca.if_else(x > 0, x * ca.log(x), x**2) * x[::-1]
    values, jacobian, hessian = ours(outputs, x, np.array([-1.0, 1.0]))
    assert_allclose(values, [1, 0])
    assert_allclose(jacobian, [[-2, 1], [0, -1]])
    assert_allclose(hessian, [[2, -1], [-1, -1]])


def test_terms_are_added_as_written():
    x = ca.SX.sym("x", 2)
    outputs = ca.vertcat(x[0] + (x[1] - 1e17), x[0] - (x[1] - 1e17), 0.1 * (x[1] - 1e17))
    assert_array_equal(ours(outputs, x, np.array([1.0, 1e17]))[0], [1, 1, 0])


def test_a_matrix_with_hubs_takes_one_stage_and_leaves_constant_slopes():
    x, matrix = ca.SX.sym("x", 200), np.eye(200)
    matrix[0], matrix[:, 0] = np.arange(200), np.arange(200)
    program, values = written(ca.sparsify(ca.DM(matrix)) @ x, x)
    jacobian = Jacobian(program, slopes(program, values, [Side.X])[0], matrix.shape)
    assert [type(stage) for stage in program.stages[1:]] == [stages.Inputs, stages.Sums]
    assert_array_equal(jacobian((NOTHING,) * 4).toarray(), matrix)
