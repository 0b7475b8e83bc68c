"""The checker's table: every plane lies on its atom's safe side, and every transpose is one."""

import numpy as np
import pytest
from scipy import sparse, special

from geocache_cvx.proofs import check
from geocache_cvx.proofs.building import GraphBuilder
from geocache_cvx.proofs.check import ATOMS, Graph, Linearisation

ALL = {"axes": (0,)}
WEIGHTS = np.array([0.2, 3, 1])
LAW = {"coefficients": np.array([[0.5], [0.2], [0.3]]), "degrees": np.array([1, 2, 7])}
BENT = {"knots": np.array([0, 1, 3, 4.0]), "gradients": np.array([-2, 0.5, 3]), "start": 1.0}
# An operation, its data, and its formula on vectors of three, in the words of a textbook.
CURVED = [
    ("exp", {}, lambda x: np.e**x),
    ("log", {}, lambda x: np.log(x)),
    ("log1p", {}, lambda x: np.log(1 + x)),
    ("entr", {}, lambda x: -special.xlogy(x, x)),
    ("logistic", {}, lambda x: np.log(1 + np.exp(x))),
    ("xexp", {}, lambda x: x * np.e**x),
    ("rel_entr", {}, lambda x, y: x * np.log(x / y)),
    ("kl_div", {}, lambda x, y: x * np.log(x / y) - x + y),
    ("log_sum_exp", ALL, lambda x: np.log(np.exp(x).sum())),
    ("maximum", {}, lambda x, y: np.where(x > y, x, y)),
    ("minimum", {}, lambda x, y: np.where(x < y, x, y)),
    ("max", ALL, lambda x: max(x)),
    ("min", ALL, lambda x: min(x)),
    *(("power", {"p": p}, lambda x, p=p: x**p) for p in (-3, -0.01, 0.001, 0.5, 1.001, 2.5, 40)),
    ("signed_power", {"p": 4, "is_even": True}, lambda x: x**4),
    ("signed_power", {"p": 1.5, "is_even": False}, lambda x: ((x + abs(x)) / 2) ** 1.5),
    ("huber", {"threshold": 2}, lambda x: np.where(abs(x) < 2, x * x, 4 * abs(x) - 4)),
    ("polynomial", LAW, lambda x: 0.5 * x + 0.2 * x**2 + 0.3 * x**7),
    ("hyperbola", {"w": 0.4, "v": 0.9}, lambda x: 1 - x / (0.4 * x + 0.9)),
    ("polyline", BENT, lambda x: np.max([1 - 2 * x, x / 2 - 1.5, 3 * x - 9], axis=0)),
    ("quad_over_lin", ALL, lambda x, y: x @ x / y),
    ("geo_mean", {"weights": WEIGHTS}, lambda x: np.prod(x**WEIGHTS) ** (1 / 4.2)),
    *(("concave_norm", {"p": p, **ALL}, lambda x, p=p: (x**p).sum() ** (1 / p)) for p in (-2, 0.3)),
    *(("norm", {"p": p, **ALL}, lambda x, p=p: np.linalg.norm(x, p)) for p in (1, 2, 3.5, np.inf)),
    ("norm", {"p": 1, "axes": ()}, lambda x: abs(x)),
    ("sum_largest", {"count": 2}, lambda x: x.sum() - x.min()),
    ("sum_largest", {"count": 1.5}, lambda x: x.max() + np.median(x) / 2),
    ("sum_largest", {"count": 5}, lambda x: x.sum()),
]
each_curved_atom = pytest.mark.parametrize(
    ("operation", "data", "formula"), CURVED, ids=[row[0] for row in CURVED]
)
AWKWARD = [0, 1e-300, 1e-30, 1e-9, 0.3, 1, 1, 2, 7, 300, 1e9, 1e30]


def shapes_of(operation):
    if operation == "quad_over_lin":
        return [(3,), (1,)]
    return [(3,)] * (2 if operation in ("rel_entr", "kl_div", "maximum", "minimum") else 1)


def anywhere(shapes, random):
    sizes = [random.choice(AWKWARD, shape) * random.choice([1, 1, 0.77], shape) for shape in shapes]
    return [size * random.choice([1, 1, 1, -1], size.shape) for size in sizes]


def inside(atom, args):
    floors = [*atom.floors, -np.inf, -np.inf]
    return [
        np.where(x < floor, floor - x + floor, x) for x, floor in zip(args, floors, strict=False)
    ]


@each_curved_atom
def test_a_value_is_that_of_its_formula_and_none_outside_the_domain(operation, data, formula):
    atom = ATOMS[operation](**data)
    random = np.random.default_rng(0)
    for _ in range(30):
        args = inside(atom, [random.uniform(-5, 5, shape) for shape in shapes_of(operation)])
        np.testing.assert_allclose(atom.value_or_nan(*args), formula(*args), 1e-11, 1e-13)
    for position in np.flatnonzero(np.isfinite(atom.floors)):
        outside = [x.copy() for x in args]
        outside[position][0] = atom.floors[position] - 1e-9
        assert np.isnan(atom.value_or_nan(*outside)).any()


@pytest.mark.slow
@each_curved_atom
@np.errstate(all="ignore")
def test_any_hint_gives_a_plane_on_the_safe_side_or_none(operation, data, formula):
    atom = ATOMS[operation](**data)
    side = 1 if atom.is_convex else -1
    random = np.random.default_rng(1)
    planes = 0
    for draw in range(150):
        point, hint = (anywhere(shapes_of(operation), random) for _ in range(2))
        value, plane = check.with_plane(atom, point, hint if draw % 3 else [])
        exists = np.ones(np.shape(value), bool) if plane.void is None else ~plane.void
        planes += exists.sum()
        for _ in range(8):
            other = inside(atom, anywhere(shapes_of(operation), random))
            moves = zip(plane.slopes, other, point, strict=True)
            parts = [part for s, x, at in moves for part in (s * x, -s * at)]
            parts += [value, 0.0 if plane.drop is None else -plane.drop]
            height = sum(check.fitted(part, np.shape(value)) for part in parts)
            size = sum(check.fitted(np.abs(part), np.shape(value)) for part in parts)
            excess = side * (height - atom.value_or_nan(*other))
            assert not (excess > 1e-13 * size + check.UNDERFLOW)[exists].any()
    assert planes > 15


@each_curved_atom
def test_without_a_hint_the_plane_is_the_tangent(operation, data, formula):
    atom = ATOMS[operation](**data)
    random = np.random.default_rng(2)
    point = [random.uniform(0.3, 1.7, shape) for shape in shapes_of(operation)]
    step = [1e-6 * random.normal(size=x.shape) for x in point]
    value, plane = check.with_plane(atom, point, [])
    rises = (check.fitted(s * dx, value.shape) for s, dx in zip(plane.slopes, step, strict=True))
    ahead, behind = (formula(*map(move, point, step)) for move in (np.add, np.subtract))
    np.testing.assert_allclose(sum(rises), (ahead - behind) / 2, rtol=1e-5)


MATRIX = np.arange(-5.0, 7).reshape(4, 3)
LINEAR = [
    ("add", lambda g, x: g.apply("add", x, g.apply("sum", x, axes=(0,), to=(1, 4)), x)),
    ("multiply", lambda g, x: g.apply("multiply", x, MATRIX.T[:, None])),
    ("divide", lambda g, x: g.apply("divide", x, np.array([1, -2, 3, 0.1]))),
    ("matmul", lambda g, x: g.apply("matmul", MATRIX, x, to=(4, 4))),
    ("matmul", lambda g, x: g.apply("matmul", x, MATRIX[:, :1], to=(3,))),
    ("matmul", lambda g, x: g.apply("matmul", sparse.csr_array(MATRIX), x, to=(4, 4))),
    ("matmul", lambda g, x: g.apply("matmul", x, sparse.coo_array(MATRIX), to=(3, 3))),
    ("sum", lambda g, x: g.apply("sum", x, axes=(1,), to=(3,))),
    ("cumsum", lambda g, x: g.apply("cumsum", x, axis=1)),
    ("reshape", lambda g, x: g.reshaped(x, (2, 6))),
    ("broadcast", lambda g, x: g.apply("broadcast", x, to=(2, 3, 4), shape=(2, 3, 4))),
    ("take", lambda g, x: g.apply("take", x, to=(4,), positions=np.array([3, 3, 11, 0]))),
    ("take", lambda g, x: g.apply("take", x, to=(4,), positions=slice(11, 0, -3))),
    ("join", lambda g, x: g.apply("join", x, np.zeros(2), x, to=(26,))),
]


@pytest.mark.parametrize(("operation", "build"), LINEAR, ids=[row[0] for row in LINEAR])
def test_a_transpose_keeps_the_inner_product(operation, build):
    builder = GraphBuilder()
    root = build(builder, builder.variable("x", (3, 4), (-np.inf, np.inf)))
    random = np.random.default_rng(0)
    x, y = random.normal(size=(3, 4)), random.normal(size=builder.shape(root))
    passes = Linearisation(Graph(builder.nodes, root, []), {"point/0": x})
    *_, (_, back, size) = passes.factors([(root, y)])
    assert builder.nodes[root].operation == operation
    assert np.vdot(back, x) == pytest.approx(np.vdot(y, passes.values[root]), rel=1e-12)
    assert (size >= np.abs(back) * (1 - 1e-12)).all()


def test_no_atom_is_left_out_here():
    assert {row[0] for row in CURVED + LINEAR} == ATOMS.keys() - {"constant", "variable"}
