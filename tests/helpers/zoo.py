"""One small instance of every function and set, with its twin in CVXPY.

Each entry is (data, the term made from it, the CVXPY expression or constraints).
"""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from jaxdpm import functions as f
from jaxdpm import sets as s

N = 4
_random = np.random.default_rng(0)
A, B, C = _random.normal(size=(6, N)), _random.normal(size=6), _random.normal(size=N)
Y = np.array([1.0, -1, 1, 1, -1, -1])
W, COUNTS = np.array([0.5, 2, 1, 0.1, 3, 1.5]), np.array([0.0, 3, 1, 0, 7, 2])
INSIDE = np.array([0.2, 0.1, 0.15, 0.55])  # a point of every set


def _power(d, b):
    def twin(x, w):
        return w * cp.power(cp.pnorm(x, d) if d < np.inf else cp.norm_inf(x), b) / b

    return (0.7,), lambda w: f.NormPower(d, b, w), twin


FUNCTIONS = {
    "Distance": ((C, 1.3), f.Distance, lambda x, c, w: w * cp.norm(x - c)),
    "SquaredDistance": ((C, 1.3), f.SquaredDistance, lambda x, c, w: w * cp.sum_squares(x - c) / 2),
    "Linear": ((C,), f.Linear, lambda x, c: c @ x),
    "Quadratic": ((A.T @ A, C), f.Quadratic, lambda x, q, c: cp.quad_form(x, q) / 2 + c @ x),
    "LeastSquares": ((A[:3], B[:3]), f.LeastSquares, lambda x, a, b: cp.sum_squares(a @ x - b) / 2),
    "Logistic": (
        (A,),
        lambda a: f.Logistic(a, Y),
        lambda x, a: cp.sum(cp.logistic(-cp.multiply(Y, a @ x))),
    ),
    "Huber": ((A, B, 0.5), f.Huber, lambda x, a, b, d: cp.sum(cp.huber(a @ x - b, d)) / 2),
    "L1": ((0.6,), f.L1, lambda x, w: w * cp.norm1(x)),
    "Hinge": (
        (A,),
        lambda a: f.Hinge(a, Y),
        lambda x, a: cp.sum(cp.pos(1 - cp.multiply(Y, a @ x))),
    ),
    "L1.of": (
        (A[:3], B[:3], 0.4),
        lambda a, b, w: f.L1(w).of(a, b),
        lambda x, a, b, w: w * cp.norm1(a @ x - b),
    ),
    "NormPower": _power(3, 1.5),
    "Smooth": (
        (C,),
        lambda c: f.Smooth(lambda x: jnp.sum((x - c) ** 4) / 8),
        lambda x, c: cp.sum(cp.power(x - c, 4)) / 8,
    ),
    "Custom": (
        (0.8,),
        lambda w: f.Custom(
            lambda x: w * jnp.sum(jnp.maximum(x, 0)), lambda v, t: v - jnp.clip(v, 0, t * w)
        ),
        lambda x, w: w * cp.sum(cp.pos(x)),
    ),
    "Quantile": (
        (A, B, 0.3, W),
        lambda a, y, level, w: f.Quantile(a, y, level, weights=w),
        lambda x, a, y, q, w: w @ cp.maximum(q * (y - a @ x), (q - 1) * (y - a @ x)),
    ),
    "Poisson": (
        (A / 2, W),
        lambda a, w: f.Poisson(a, COUNTS, weights=w),
        lambda x, a, w: w @ (cp.exp(a @ x) - cp.multiply(COUNTS, a @ x)),
    ),
    "Entropy": ((0.7,), f.Entropy, lambda x, w: -w * cp.sum(cp.entr(x))),
    "L1.weights": (
        (W[:N], 0.6),
        lambda w, c: c * f.L1(weights=w),
        lambda x, w, c: c * w @ cp.abs(x),
    ),
    "LeastSquares.weights": (
        (A[:2], B[:2], W[:2]),
        lambda a, b, w: f.LeastSquares(a, b, weights=w),
        lambda x, a, b, w: w @ cp.square(a @ x - b) / 2,
    ),
    "Max": ((0.9,), f.Max, lambda x, w: w * cp.max(x)),
    "Positive": (
        (W[:N], 0.6),
        lambda w, c: f.Positive(c, weights=w),
        lambda x, w, c: c * w @ cp.pos(x),
    ),
}

POWERS = {f"d={d},b={b}": _power(d, b) for d in (1, 1.5, 2, 3, np.inf) for b in (1, 1.5, 2, 3)}

SETS = {
    "Halfspace": ((A[0], A[0] @ INSIDE + 0.1), s.Halfspace, lambda x, a, b: [a @ x <= b]),
    "Hyperplane": ((A[1], A[1] @ INSIDE), s.Hyperplane, lambda x, a, b: [a @ x == b]),
    "Box": ((INSIDE - 0.3, INSIDE + 0.2), s.Box, lambda x, low, up: [x >= low, x <= up]),
    "Ball": ((INSIDE + 0.1, 0.4), s.Ball, lambda x, c, r: [cp.norm(x - c) <= r]),
    "L1Ball": ((INSIDE - 0.1, 0.6), s.L1Ball, lambda x, c, r: [cp.norm1(x - c) <= r]),
    "Simplex": ((1.0,), s.Simplex, lambda x, total: [x >= 0, cp.sum(x) == total]),
    "Affine": ((A[2:4], A[2:4] @ INSIDE), s.Affine, lambda x, a, b: [a @ x == b]),
    "Polyhedron": ((A, A @ INSIDE + 0.2), s.Polyhedron, lambda x, a, b: [a @ x <= b]),
    "Ball.of": (
        (A[:3], A[:3] @ INSIDE + 0.1, 0.5),
        lambda a, b, r: s.Ball(radius=r).of(a, b),
        lambda x, a, b, r: [cp.norm(a @ x - b) <= r],
    ),
    "SecondOrderCone": (
        (0.02 * C, 0.8),
        s.SecondOrderCone,
        lambda x, apex, k: [cp.norm((x - apex)[:-1]) <= k * (x - apex)[-1]],
    ),
    "Custom": (
        (0.05,),
        lambda low: s.Custom(lambda v: jnp.maximum(v, low)),
        lambda x, low: [x >= low],
    ),
    "ExponentialCone.of": (
        (A[3:], A[3:] @ INSIDE - [0.2, 0.5, 0.9]),
        s.ExponentialCone().of,
        lambda x, a, b: [cp.ExpCone(*(a @ x - b))],
    ),
    "PowerCone.of": (
        (A[:3], A[:3] @ INSIDE - [0.4, 0.3, 0.2], 0.3),
        lambda a, b, alpha: s.PowerCone(alpha).of(a, b),
        lambda x, a, b, alpha: [cp.PowCone3D(*(a @ x - b), alpha)],
    ),
}


def term(entry):
    data, make, _ = entry
    return make(*data)


def twin(entry, x):
    data, _, express = entry
    return express(x, *data)
