"""Wraps a method's step as the loop takes it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.base import Method
from jaxdpm._methods.round import Memory, Round
from jaxdpm._network.costs import WORK, Tally, bits_of_sum, width_of
from jaxdpm._network.graphs import Mixing, Network, linked
from jaxdpm._network.sending import Links, Owner
from jaxdpm._network.transit import first_state
from jaxdpm._numerics.arrays import Count, Flag, Points, column
from jaxdpm._numerics.trees import as_before
from jaxdpm._problem.problem import Problem
from jaxdpm._problem.setup import Setup
from jaxdpm._solver.dry_run import StepSignature, first_own_state, resolved, signature_of
from jaxdpm._solver.records.metrics import View
from jaxdpm._solver.request import Request, make_request
from jaxdpm._solver.solution import State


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
        return self._stepped(state)[0]

    def _stepped(self, state: State) -> tuple[State, Round]:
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
            own = as_before(f"{self.method.name}.step", state.method, own)
            if agents.awake is not None:
                own = eqx.tree_at(
                    lambda s: s.x, own, jnp.where(column(agents.awake), own.x, state.x)
                )
        if not self.signature.takes_prox:  # the test for a stall measures rounding by v
            memory = memory._replace(v=own.x)
        spent = state.spent | {k: state.spent.get(k, 0) + x for k, x in agents._spent.items()}
        return State(own, memory, state.steps + 1, spent, agents._tally), agents

    def refit_bits(self, own: Any) -> Array:
        """Returns the cost of one refit of a method that adapts, at its state `own`."""
        traffic, width = self.method.refit_traffic(own), width_of(own.x.dtype)
        over_edges = float(traffic.over_each_edge * width) * jnp.sum(linked(self.setup.network))
        return over_edges + float(bits_of_sum(len(own.x), traffic.summed * width))

    def _first_in_transit(self, shapes: tuple[Any, ...], owners: list[Owner | None]) -> Any:
        """Returns each channel's first state, and zeros for the messages that agents remember."""
        m, edges = len(self.setup.start), jnp.asarray(self.setup.network.edges)

        def first(shape: Any, owner: Owner | None) -> Any:
            if owner is None or not jax.tree.leaves(shape):
                return jax.tree.map(jnp.zeros_like, shape)
            place, stream = owner
            return first_state(
                self.request.channels[place], stream.messages(m, edges, jnp.int32(0))
            )

        return tuple(map(first, shapes, owners))

    def fresh_state(self, x: Points) -> State:
        zeros, warm = jnp.zeros_like(x[:, 0]), self.setup.agents.cold_start(x, self.signature.part)
        memory = Memory(x, zeros, warm, zeros, jnp.asarray(True), None)
        own, spent = first_own_state(self.method, x, self.setup), {}
        if self.method.adapts:
            nothing = jnp.zeros((), x.dtype)
            first_fit = self.refit_bits(own) if self.method.fits_at_start else nothing
            spent = {"sums": nothing, "bits_sent": first_fit}
        owners: list[Owner | None] = []

        def shapes(state: State) -> State:
            after, agents = self._stepped(state)
            owners.extend(agents._owners)
            return after

        # Only a step shows which messages the method sends, and what it costs.
        after = jax.eval_shape(shapes, State(own, memory, jnp.int32(0), spent, Tally()))
        memory = memory._replace(in_transit=self._first_in_transit(after.memory.in_transit, owners))
        spent = jax.tree.map(jnp.zeros_like, after.spent) | spent
        return State(own, memory, jnp.int32(0), spent, after.each)


def rounds_after(steps: Array, each: Tally, spent: dict[str, Array]) -> Array:
    """It saturates, rather than wraps, without 64-bit mode."""
    steps = steps.astype(int)
    always = jnp.minimum(steps, jnp.iinfo(steps.dtype).max // max(each.rounds, 1)) * each.rounds
    return always + spent["rounds"].astype(steps.dtype) if "rounds" in spent else always


def work_after(
    steps: Array, each: Tally, spent: dict[str, Array], network: Network
) -> dict[str, Array]:
    edges = jnp.sum(linked(network))
    shared: dict[str, Any] = {name: float(count) for name, count in each._asdict().items()}
    shared["numbers"] *= edges
    shared["bits_sent"] += shared["edge_bits"] * edges
    return {name: steps.astype(edges.dtype) * shared[name] + spent.get(name, 0) for name in WORK}


def rounds_per_step(problem: Problem, method: Method) -> int:
    def first(problem: Problem, request: Any) -> Any:
        setup = Setup.of(problem)
        return Stepper.of(setup, request).fresh_state(setup.start)

    each = jax.eval_shape(first, problem, make_request(problem, method, key=0)).each
    return each.rounds + each.optional
