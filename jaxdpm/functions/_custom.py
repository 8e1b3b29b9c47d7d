"""Defines objectives written by the user."""

from typing import Any, ClassVar

import equinox as eqx
import jax

from jaxdpm._numerics.arrays import Scalar, Vector, norm
from jaxdpm._numerics.sparse import power_iteration
from jaxdpm._terms.algebra import Function
from jaxdpm._terms.pieces import PieceForm
from jaxdpm._terms.user_code import UserTerm, as_closure
from jaxdpm._terms.user_data import as_data


class _UserFunction(UserTerm, Function):
    function: Any = eqx.field(converter=as_closure)

    anisotropic: ClassVar[bool] = True
    may_be_unbounded: ClassVar[bool] = True

    def value(self, x: Vector) -> Scalar:
        return self.call(self.function, x)


class Smooth(_UserFunction):
    """Any smooth convex JAX function: `function(x)`, or `function(x, data_i)` with `data`.

    `data` is an array or a pytree of arrays, each with a leading agent axis.

    Example:
        ```python
        log_cosh = F.Smooth(lambda x, c: jnp.logaddexp(x - c, c - x).sum(), np.array([[0.0], [2]]))
        assert np.allclose(jd.solve(jd.Problem(log_cosh, n=1)).mean, 1, atol=1e-3)
        ```
    """

    data: Any = eqx.field(converter=as_data, default=None)

    smooth: ClassVar[bool] = True
    has_domain: ClassVar[bool] = True
    has_prox: ClassVar[bool] = False
    form: ClassVar[PieceForm] = "smooth"
    signatures: ClassVar[dict[str, tuple[bool, bool]]] = {"function": (False, False)}

    def lipschitz(self, x: Vector) -> Scalar:
        _, hessian = jax.linearize(jax.grad(self.value), x)
        return norm(power_iteration(hessian, x, steps=30, mean=0))


class Custom(_UserFunction):
    """A convex `function(x)` with its own `proximal(v, t)`.

    `proximal` returns the minimizer of t * function(x) + |x - v|^2 / 2, for t >= 0. With
    `data`, both take the agent's share of it as a last argument.
    """

    proximal: Any = eqx.field(converter=as_closure)
    data: Any = eqx.field(converter=as_data, default=None)

    signatures: ClassVar[dict[str, tuple[bool, bool]]] = {
        "function": (False, False),
        "proximal": (True, True),
    }

    def prox(self, v: Vector, t: Scalar) -> Vector:
        return self.call(self.proximal, v, t)
