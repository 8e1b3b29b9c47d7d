"""Defines theta_s and sigma_s of section 4, and the move from one stage to the next."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._methods.penalty.gpm import PenaltyMethod
from jaxdpm._numerics.arrays import Flag, Numbers, is_traced
from jaxdpm._numerics.parameters import parameter
from jaxdpm._problem.setup import Setup
from jaxdpm._terms.programs import TracedCode, trace


class Stage(NamedTuple):
    """Each field is a scalar, or has a value per agent."""

    number: Array
    theta: Array
    sigma: Array
    refused: Array  # the next sigma, once it was found to be under sigma_min


class _Schedule(NamedTuple):
    program: TracedCode

    def __call__(self, number: Array) -> tuple[Any, Any]:
        return self.program((), number)


class StagedMethod(PenaltyMethod):
    """Solves the penalized problem (3.6) for ever smaller sigma. Its state has a `stage`."""

    q1: Numbers = parameter(default=0.2)
    q2: Numbers = parameter(default=0.5)
    theta0: Numbers = parameter(default=0.5)
    sigma0: Numbers = parameter(default=1.0)
    sigma_min: Numbers = parameter("finite and not negative", default=0.0)
    schedule: Callable[[Array], tuple[Any, Any]] | None = eqx.field(static=True, default=None)

    relative_tol: ClassVar[float] = 1e-2

    def check_shapes(self, m: int) -> None:
        self.check_scalars(sigma0=[(m,)])
        if self.schedule is None:
            return
        form = f"{self.name}.schedule must map a stage number to (theta, sigma)"
        if not callable(self.schedule):
            raise ValueError(form)
        result = jax.eval_shape(self.schedule, 0)
        shapes = [getattr(x, "shape", None) for x in result] if isinstance(result, tuple) else []
        if shapes not in ([(), ()], [(), (m,)]):
            raise ValueError(f"{form}, a scalar and a scalar or ({m},); it gave {result}")

    def frozen(self) -> Self:
        if self.schedule is None or isinstance(self.schedule, _Schedule):
            return self
        number = jax.eval_shape(lambda: jnp.zeros((), int))
        program, captured, _ = trace(self.schedule, [number], is_traced, self.schedule)
        # Traced values hold for this call alone, so no later one may take it for the same.
        schedule: Any = partial(program, captured) if captured else _Schedule(program)
        return dataclasses.replace(self, schedule=schedule)

    def _scheduled(self, number: Array) -> tuple[Array, Array]:
        assert self.schedule is not None
        number = number.astype(int)
        theta, sigma = (jax.vmap(self.schedule) if number.ndim else self.schedule)(number)
        sigma = jnp.diagonal(sigma) if jnp.ndim(sigma) == 2 else sigma
        return jnp.asarray(theta, self.tau.dtype), jnp.asarray(sigma, self.tau.dtype)

    def conditions(self, setup: Setup) -> dict[str, Flag]:
        if self.schedule is None:
            sigma = self.sigma0
            decay = {"q1 < q2 < 1, which gives (4.5)": (self.q1 < self.q2) & (self.q2 < 1)}
        else:  # limits cannot be checked, but a trend can
            (theta0, sigma0), (theta, sigma) = (self._scheduled(jnp.int32(s)) for s in (0, 20))
            falls = jnp.all((sigma < sigma0) & (theta * sigma0 < theta0 * sigma))
            decay = {"sigma and theta / sigma fall, as (3.7) and (4.5) ask": falls}
        slack = 1 if self.schedule is None else 1.1
        even = {"the agents' sigmas agree (3.7)": jnp.max(sigma) <= slack * jnp.min(sigma)}
        return super().conditions(setup) | decay | even

    def first_stage(self, shape: tuple[int, ...]) -> Stage:
        number = jnp.zeros(shape, jnp.int32)
        theta, sigma = self._scheduled(number) if self.schedule else (self.theta0, self.sigma0)
        if shape:
            theta, sigma = jnp.broadcast_to(theta, shape), jnp.broadcast_to(sigma, shape)
        return Stage(number, theta, sigma, jnp.full(shape, jnp.inf, self.tau.dtype))

    def next_stage(self, stage: Stage, ends: Array, skips: Array | bool = False) -> Stage:
        """Moves on where a stage `ends`, by two where it also `skips`."""
        number = stage.number + 1 + skips
        if self.schedule:
            theta, sigma = self._scheduled(number)
        else:
            theta = stage.theta * self.q1 * jnp.where(skips, self.q1, 1)
            sigma = stage.sigma * self.q2 * jnp.where(skips, self.q2, 1)
        least = sigma if stage.number.ndim else jnp.min(sigma)
        moves = ends & (least >= self.sigma_min)
        return Stage(
            jnp.where(moves, number, stage.number),
            jnp.where(moves, theta, stage.theta),
            jnp.where(moves, sigma, stage.sigma),
            jnp.where(ends, jnp.where(moves, jnp.inf, least), stage.refused),
        )

    def warm_start(self, state: Any, setup: Setup) -> None:
        return None  # the last stage's sigma is too small to travel with

    def halted(self, state: Any) -> Array:
        return jnp.all(state.stage.refused < self.sigma_min)

    def records(self, state: Any) -> dict[str, Array]:
        stage = state.stage
        return {"stage": stage.number, "theta": stage.theta, "sigma": stage.sigma}
