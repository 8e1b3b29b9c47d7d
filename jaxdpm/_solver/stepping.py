"""Wraps a method's step as the loop takes it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.base import Method
from jaxdpm._methods.round import Memory, Round
from jaxdpm._network.exchanges import WORK, Links, Tally
from jaxdpm._network.graphs import Mixing, Network, linked
from jaxdpm._numerics.arrays import Count, Flag, Points, column
from jaxdpm._problem.problem import Problem
from jaxdpm._problem.setup import Setup
from jaxdpm._solver.dry_run import StepSignature, first_own_state, resolved, signature_of
from jaxdpm._solver.records.metrics import View
from jaxdpm._solver.request import Request, make_request
from jaxdpm._solver.solution import State


def as_before(method: Method, before: Any, after: Any, maker: str = "step") -> Any:
    """Casts `after` to the precision of `before`, which a NumPy constant may have raised."""
    if jax.tree.structure(before) != jax.tree.structure(after):  # type: ignore[operator]
        raise ValueError(
            f"{method.name}.{maker} must return the kind of state that it is given, "
            f"{jax.tree.map(jnp.shape, before)!r:.200}, not {jax.tree.map(jnp.shape, after)!r:.200}"
        )

    def same(path: Any, old: Array, new: Any) -> Array:
        if jnp.shape(new) != old.shape or not jnp.can_cast(
            jnp.result_type(new), old.dtype, "same_kind"
        ):
            raise ValueError(
                f"{method.name}.{maker} changes state{jax.tree_util.keystr(path)} from "
                f"{old.dtype}{list(old.shape)} to {jnp.result_type(new)}{list(jnp.shape(new))}; "
                "init must give it the shape and type that it keeps"
            )
        return jnp.asarray(new, old.dtype)

    return jax.tree.map_with_path(same, before, after)


class Stepper(eqx.Module):
    """Knows where one request on one problem starts, and how it steps."""

    setup: Setup
    request: Request
    method: Method  # with its defaults resolved
    exact: bool = eqx.field(static=True)  # whether inner solvers always run to rounding
    signature: StepSignature = eqx.field(static=True)
    mixing: Mixing | None

    @classmethod
    def of(cls, setup: Setup, request: Request, exact: bool = False) -> Any:
        method = resolved(request.method, setup)
        setup = method.for_test(setup) if request.tests else setup
        if method.part:
            return cls(setup, request, method, exact, StepSignature(method.part), None)
        signature = signature_of(method, setup, request.channels, request.key)
        return cls(setup, request, method, exact, signature, Mixing.of(setup.network))

    @property
    def first_step(self) -> Count | int:
        return 0 if self.request.state is None else self.request.state.steps

    def age(self, state: State) -> Count:
        """Returns the steps since `init` made the method's state, which are all it knows."""
        origin = None if self.request.state is None else self.request.state.origin
        return state.steps if origin is None else state.steps - origin.began

    def start(self) -> Points:
        if self.request.state is not None:
            return self.request.state.x
        x0, own = self.request.x0, self.setup.start
        return own if x0 is None else jnp.broadcast_to(x0, own.shape)

    def is_on_target(self, state: State) -> Flag | bool:
        if self.request.target_error is None:
            return False
        # This is `error`, with one root in place of one for each agent.
        squares = jnp.sum(lax.stop_gradient(state.x - self.request.reference) ** 2, 1)
        return jnp.sqrt(jnp.max(squares)) <= self.request.target_error

    def may_step(self, state: State) -> Flag:
        request, steps = self.request, state.steps - self.first_step
        within = steps < request.max_steps
        if request.max_rounds is not None:
            earlier = request.state.spent.get("rounds", 0) if request.state else 0
            left = (
                request.max_rounds - (state.spent.get("rounds", 0) - earlier) - state.each.optional
            )
            each = state.each.rounds
            within &= steps < left // each if each else left >= 0
        ended = self.method.halted(state.method) | self.is_on_target(state)
        return within & jnp.logical_not(ended)

    def view(self, state: State) -> View:
        setup = self.setup
        return View(state.x, setup.agents, setup.network, self.request.reference, setup.coupling)

    def subgradients(self, state: State) -> Points:
        """Returns a subgradient of f_i plus the indicator of X_i at each x_i."""
        subgradients = state.memory.subgradients(state.x)
        if self.signature.part == "nonsmooth":
            subgradients += self.setup.agents.smooth_gradient(state.x)
        return subgradients

    def step(self, state: State) -> State:
        setup, request, memory = self.setup, self.request, state.memory
        links = Links(
            setup.network,
            self.mixing,
            request.channels,
            request.key,
            memory.in_transit,
            state.each.rounds,
            state.steps,
            state.spent.get("rounds", 0),
        )
        agents = Round(
            setup, links, state.x, self.age(state), memory, self.signature.part, self.exact
        )
        own = self.method.step(state.method, agents)
        memory = agents._memory._replace(in_transit=tuple(agents._in_transit))
        if not self.method.part:
            own = as_before(self.method, state.method, own)
            if agents.awake is not None:
                own = eqx.tree_at(
                    lambda s: s.x, own, jnp.where(column(agents.awake), own.x, state.x)
                )
        if not self.signature.takes_prox:  # the test for a stall measures rounding by v
            memory = memory._replace(v=own.x)
        spent = state.spent | {k: state.spent.get(k, 0) + x for k, x in agents._spent.items()}
        return State(own, memory, state.steps + 1, spent, agents._tally)

    def fresh_state(self, x: Points) -> State:
        zeros, warm = jnp.zeros_like(x[:, 0]), self.setup.agents.cold_start(x, self.signature.part)
        memory = Memory(x, zeros, warm, zeros, jnp.asarray(True), None)
        spent = {"sums": zeros[0]} if self.method.adapts else {}
        state = State(
            first_own_state(self.method, x, self.setup), memory, jnp.int32(0), spent, Tally()
        )
        # Only a step shows which messages the method sends, and what it costs.
        after = jax.eval_shape(lambda state: self.step(state), state)
        in_transit, spent = jax.tree.map(
            lambda s: jnp.zeros(s.shape, s.dtype), (after.memory.in_transit, after.spent)
        )
        return State(
            state.method, memory._replace(in_transit=in_transit), state.steps, spent, after.each
        )


def rounds_after(steps: Array, each: Tally, spent: dict[str, Array]) -> Array:
    """It saturates, rather than wraps, without 64-bit mode."""
    steps = steps.astype(int)
    always = jnp.minimum(steps, jnp.iinfo(steps.dtype).max // max(each.rounds, 1)) * each.rounds
    return always + spent["rounds"].astype(steps.dtype) if "rounds" in spent else always


def work_after(
    steps: Array, each: Tally, spent: dict[str, Array], network: Network
) -> dict[str, Array]:
    edges = jnp.sum(linked(network))
    shared: dict[str, Any] = each._asdict() | {"numbers": each.numbers * edges}
    return {name: steps.astype(edges.dtype) * shared[name] + spent.get(name, 0) for name in WORK}


def rounds_per_step(problem: Problem, method: Method) -> int:
    def first(problem: Problem, request: Any) -> Any:
        setup = Setup.of(problem)
        return Stepper.of(setup, request).fresh_state(setup.start)

    each = jax.eval_shape(first, problem, make_request(problem, method, key=0)).each
    return each.rounds + each.optional
