"""Defines warm-started iterations for a prox that has no closed form.

Both solve   minimize t F(x) + |x - v|^2 / 2   for one agent, with Nesterov's momentum and the
gradient restart of O'Donoghue and Candès (2015).

Each loop runs without derivatives; its answer gets them from its fixed-point equation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import bicgstab

from jaxdpm._jax.lapack import unstacked
from jaxdpm._numerics.arrays import Count, Flag, Scalar, Vector, divide, epsilon, norm, select
from jaxdpm._numerics.sparse import MANY_COLUMNS
from jaxdpm._terms.algebra import Composed
from jaxdpm._terms.base import Term
from jaxdpm._terms.pieces import Piece
from jaxdpm._terms.user_derivatives import GuardedProx

MAX_ITERATIONS = 3000  # enough for a condition number of about 1e4; more would hide bad scaling
_PATIENCE = 100  # iterations; a warm-started prox of well-scaled data takes about ten
# A loop has reached rounding when it moves by so many rounding errors. A nested solver is noisier.
_ROUNDINGS, _NESTED_ROUNDINGS = 4, 32
_NESTED_ACCURACY = 0.1  # of the outer loop's, so that the inner error does not decide
# A derivative's linear solve keeps three quarters of the digits, which rounding lets it reach.
_DERIVATIVE_DIGITS = 0.75

# The line search, on the estimate K of the smooth terms' curvature:
_MEASURABLE = 16  # times the rounding; the secant over a shorter move is noise
_SLACK = 1.1  # the true curvature may be this much above the model's before a step is refused
_OVERSHOOT = 1.5  # K then goes this far above the secant, so that the next trial passes
_MOST_RISE = 100  # but rises by no more than this, since the secant may have overflowed
_DECAY = 0.98  # K falls slowly otherwise, so that the steps lengthen where the function flattens

_DUAL_MARGIN = 10  # a dual step is taken to cover at most a tenth of the way that is left


class Result(NamedTuple):
    x: Vector
    warm: Any
    solved: Array | bool
    work: dict[str, Array] | None = None  # of the iterations, by its names in `Solution.work`


class Solver(eqx.Module):
    """Computes one agent's prox to about `accuracy`; 0 asks for rounding level."""

    def cold_start(self, x: Vector) -> Any:
        return ()

    def __call__(self, v: Vector, t: Scalar, warm: Any, accuracy: Scalar) -> Result:
        raise NotImplementedError


def _is_guarded(node: Any) -> bool:
    return isinstance(node, GuardedProx)


def _with_derivative(
    solver: Solver, update: Callable[[Array], Array], point: Array, singular: bool
) -> Array:
    """Returns `point`, differentiated as a fixed point of `update`."""

    def solve(linear: Callable[[Array], Array], right: Array) -> Array:
        guarded = any(map(_is_guarded, jax.tree.leaves(solver, _is_guarded)))
        if len(point) > MANY_COLUMNS and not guarded:  # JAX's iterations need a transpose
            accuracy = epsilon(point) ** _DERIVATIVE_DIGITS
            return bicgstab(linear, right, tol=accuracy, maxiter=MAX_ITERATIONS)[0]
        # Applied, not differentiated, since the stopping test may have put differences in it.
        matrix = jax.vmap(linear, out_axes=1)(jnp.eye(len(point), dtype=point.dtype))
        if singular:
            cutoff = epsilon(point) ** _DERIVATIVE_DIGITS
            return unstacked(lambda: jnp.linalg.pinv(matrix, rtol=cutoff)) @ right
        return unstacked(jnp.linalg.inv, matrix) @ right

    return lax.custom_root(lambda z: z - update(z), point, lambda _, z: z, solve)


class _Loop(NamedTuple):
    point: Array
    ahead: Array  # the point plus momentum
    extra: Any  # ProxGradient's curvature and nested warm start; DualAscent's steps since a restart
    iterations: Count
    solved: Flag


def _iterate(body: Callable[[_Loop], _Loop], point: Array, extra: Any) -> _Loop:
    def unfinished(loop: _Loop) -> Array:
        return ~loop.solved & (loop.iterations < MAX_ITERATIONS) & jnp.isfinite(loop.point[0])

    first = _Loop(point, point, extra, jnp.int32(0), jnp.asarray(False))
    return lax.while_loop(unfinished, body, first)


def _overshoots(loop: _Loop, new: Array) -> Flag:
    """Returns whether the gradient step undid some of the momentum, which calls for a restart."""
    return jnp.sum((loop.ahead - new) * (new - loop.point)) > 0


class ProxGradient(Solver):
    """This is accelerated proximal gradient, for F = g + h with g smooth and a prox of h.

    With K an estimate of g's curvature, the problem's condition number is c = 1 + tK, and

        x' = prox of (t / c) h at  w - (w - v + t ∇g(w)) / c
        w' = x' + (x' - x) (√c - 1) / (√c + 1)

    The distance to the answer is at most about c |x' - w|.
    """

    smooth: tuple[Any, ...]
    rest: Solver

    def cold_start(self, x: Vector) -> Any:
        return x, jnp.zeros((), x.dtype), self.rest.cold_start(x)

    def _gradient(self, x: Vector) -> Array:
        return jax.grad(lambda x: sum(term.value(x) for term in self.smooth))(x)

    def _update(
        self, x: Vector, v: Vector, t: Scalar, curvature: Scalar, warm: Any, accuracy: Scalar
    ) -> Result:
        condition = 1 + t * curvature
        target = x + (v - x - t * self._gradient(x)) / condition
        return self.rest(target, t / condition, warm, _NESTED_ACCURACY * accuracy / condition)

    def _run(self, v: Vector, t: Scalar, warm: Any, accuracy: Scalar) -> _Loop:
        count = _NESTED_ROUNDINGS if jax.tree.leaves(warm[2]) else _ROUNDINGS

        def body(loop: _Loop) -> _Loop:
            curvature, warm = loop.extra
            new, warm, solved, _ = self._update(loop.ahead, v, t, curvature, warm, accuracy)
            condition, slope = 1 + t * curvature, self._gradient(loop.ahead)
            move = norm(new - loop.ahead)
            rounding = count * epsilon(v) * (norm(new) + (norm(v) + t * norm(slope)) / condition)
            # Backtrack on the secant curvature, except where it is rounding noise.
            secant = divide(norm(self._gradient(new) - slope), move)
            measured = move > _MEASURABLE * rounding
            steep = ~jnp.isfinite(secant) | (measured & (t * secant > _SLACK * condition - 1))
            raised = jnp.fmin(_OVERSHOOT * secant, _MOST_RISE * divide(condition, t))
            lowered = jnp.where(measured, _DECAY * curvature, curvature)
            # Too low a curvature can keep up a swing that is too small to be measured. A loop
            # that has run this long takes the secant, noise and all.
            swings = ~measured & (loop.iterations >= _PATIENCE)
            lowered = jnp.where(swings, jnp.fmax(curvature, secant), lowered)
            root = jnp.sqrt(condition)
            momentum = jnp.where(steep | _overshoots(loop, new), 0, (root - 1) / (root + 1))
            close = (condition * move <= accuracy) | (move <= rounding)
            new = jnp.where(steep, loop.point, new)
            return _Loop(
                new,
                new + momentum * (new - loop.point),
                (jnp.where(steep, raised, lowered), warm),
                # An inner failure would only repeat, each time at its full cost.
                jnp.where(solved & jnp.isfinite(rounding), loop.iterations + 1, MAX_ITERATIONS),
                close & ~steep & solved,
            )

        return _iterate(body, warm[0], warm[1:])

    def __call__(self, v: Vector, t: Scalar, warm: Any, accuracy: Scalar) -> Result:
        end = ProxGradient._run(*lax.stop_gradient((self, v, t, warm, accuracy)))
        (curvature, kept), exactly = end.extra, jnp.zeros_like(t)
        x = _with_derivative(
            self,
            lambda x: self._update(x, v, t, curvature, kept, exactly).x,
            end.point,
            singular=False,
        )
        x = jnp.where(jnp.isfinite(norm(v + self._gradient(end.point))), x, jnp.nan)
        work = {"proxes": end.iterations, "gradients": 2 * end.iterations}  # one is for the secant
        return Result(x, (end.point, *end.extra), end.solved, work)


class DualAscent(Solver):
    """This is FISTA on the dual (Beck and Teboulle, 2014), for F(x) = h(x) + Σ g_j(K_j x).

    h is `main`, and each K_j has norm at most 1. With J others, the step 1 / J is safe:

        x = prox of t h at  v - Σ K_j' y_j
        y_j' = (u_j - prox of J t g_j at u_j) / J,     u_j = J y_j + K_j x
    """

    main: Term | None
    others: tuple[Term, ...]

    def _lengths(self, x: Vector) -> list[int]:
        return [len(term.as_piece().at(x)) for term in self.others]

    def cold_start(self, x: Vector) -> Any:
        return jnp.zeros(sum(self._lengths(x)), x.dtype)

    def _pieces(self, y: Array, v: Vector) -> list[tuple[Array, Piece, Any]]:
        """Returns each y_j, with its piece and the norm by which that one's matrix is divided."""
        shares = jnp.split(y, np.cumsum(self._lengths(v))[:-1])
        norms = [term.norm if isinstance(term, Composed) else 1 for term in self.others]
        return list(zip(shares, (term.as_piece() for term in self.others), norms, strict=True))

    def _primal(self, y: Array, v: Vector, t: Scalar) -> Array:
        for share, piece, size in self._pieces(y, v):
            v = v - piece.adjoint(share / size)
        return self.main.prox(v, t) if self.main else v

    def _update(self, y: Array, v: Vector, t: Scalar) -> Array:
        x, count, new = self._primal(y, v, t), len(self.others), []
        for share, piece, size in self._pieces(y, v):
            u = size * count * share + piece.at(x)
            new.append((u - piece.outer.prox(u, size**2 * count * t)) / (size * count))  # Moreau
        return jnp.concatenate(new)

    def _run(self, v: Vector, t: Scalar, warm: Array, accuracy: Scalar) -> _Loop:
        def body(loop: _Loop) -> _Loop:
            new = self._update(loop.ahead, v, t)
            age = select(_overshoots(loop, new), jnp.zeros_like(t), loop.extra + 1)
            ahead = new + age / (age + 3) * (new - loop.point)  # Nesterov's k / (k + 3)
            rounding = _ROUNDINGS * epsilon(v) * (norm(v) + norm(new))
            # A long unbroken run of momentum shows a flat dual, where small steps mean less.
            solved = norm(new - loop.ahead) <= accuracy / (_DUAL_MARGIN + loop.extra**2) + rounding
            return _Loop(new, ahead, age, loop.iterations + 1, solved)

        return _iterate(body, warm, jnp.zeros_like(t))

    def __call__(self, v: Vector, t: Scalar, warm: Any, accuracy: Scalar) -> Result:
        end = DualAscent._run(*lax.stop_gradient((self, v, t, warm, accuracy)))
        y = _with_derivative(self, lambda y: self._update(y, v, t), end.point, singular=True)
        return Result(self._primal(y, v, t), end.point, end.solved, {"proxes": end.iterations})
