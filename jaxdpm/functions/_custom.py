"""Defines objectives written by the user."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxdpm._numerics.arrays import Scalar, Vector, is_concrete, norm
from jaxdpm._numerics.sparse import power_iteration
from jaxdpm._terms.algebra import Function
from jaxdpm._terms.pieces import PieceForm
from jaxdpm._terms.programs import TracedCode
from jaxdpm._terms.structure import OnStructure
from jaxdpm._terms.user_code import UserTerm, as_closure
from jaxdpm._terms.user_data import as_data


@dataclasses.dataclass(frozen=True)
class _Scaled:
    """Takes its factor with the data, so that agents with different factors are of one kind."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        *points, (factor, data) = arguments
        rest = () if data is None else (data,)
        if len(points) == 2:  # a prox
            return self.function(points[0], factor * points[1], *rest)
        return factor * self.function(*points, *rest)


class _UserFunction(UserTerm, Function):
    function: Any = eqx.field(converter=as_closure)

    anisotropic: ClassVar[bool] = True
    may_be_unbounded: ClassVar[bool] = True

    def value(self, x: Vector) -> Scalar:
        return self.call(self.function, x)

    def scaled(self, factor: Any) -> Function:
        changed: dict[str, Any] = {name: getattr(self, name).function for name in self.signatures}
        if any(isinstance(function, TracedCode | OnStructure) for function in changed.values()):
            raise ValueError(f"multiply a {self.name} function before it goes into a Problem")
        if not is_concrete(factor):  # a negative one then ends the run as INVALID
            factor = jnp.where(factor >= 0, factor, jnp.nan)
        changed = {name: _Scaled(function) for name, function in changed.items()}
        return dataclasses.replace(self, **changed | {"data": (factor, self.data)})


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
