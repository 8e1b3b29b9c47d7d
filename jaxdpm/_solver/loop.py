"""The one loop: blocks of steps, with a look at the run after each."""

import dataclasses
from functools import partial  # JAX hashes functions, and a bound module would hash its arrays
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._methods.adaptive.method import AdaptiveDPM
from jaxdpm._methods.base import Method
from jaxdpm._model.arrays import any_fault, changed_if, select
from jaxdpm._model.hints import suggestion
from jaxdpm._solver import lockstep, stopping
from jaxdpm._solver.certificate import certify
from jaxdpm._solver.costs import rounds_after, work_after
from jaxdpm._solver.gate import Gate
from jaxdpm._solver.kernel import BLOCKS, STEPS, Sizes, as_kernel
from jaxdpm._solver.metrics import METRICS, View
from jaxdpm._solver.solution import RUNNING, Solution, State, Status
from jaxdpm._solver.split import verdict
from jaxdpm._solver.stepping import Stepper

History = dict[str, Array] | None


class Run(NamedTuple):
    state: State
    history: History
    watch: stopping.Watch | None
    status: Array
    end: Array  # the step at which this block ends


def block_length(method: Method, tests: bool) -> int:
    """Blocks end at multiples of this, so that a continued run repeats a whole one."""
    return 16 if tests or method.adapts else 128


class Loop(Stepper):
    """One request on one problem. `begin`, `advance` until the status is set, `finish`."""

    @property
    def block(self) -> int:
        return block_length(self.method, self.request.tests)

    @property
    def sizes(self) -> Sizes:
        m, n = self.setup.start.shape
        return Sizes(m, n, self.method.plain_steps)

    @property
    def _first_step(self) -> Array | int:
        return 0 if self.request.state is None else self.request.state.steps

    def _start(self) -> Array:
        if self.request.state is not None:
            return self.request.state.x
        x0, own = self.request.x0, self.setup.start
        return own if x0 is None else jnp.broadcast_to(x0, own.shape)

    def first_state(self) -> State:
        given = self.request.state
        state = self.fresh_state(self._start() if given is None else self.setup.start)
        if given is None:
            return state
        if _layout(given) != _layout(state):
            raise ValueError(
                "state comes from another kind of method, problem, channel or precision"
            )
        return given

    def view(self, state: State) -> View:
        return View(state.x, self.setup.agents, self.setup.network, self.request.reference)

    def measure(self, state: State) -> dict[str, Array]:
        """One entry of the history."""
        recording, own = self.request.recording, self.method.records(state.method)
        own |= {name: f(state.x) for name, f in recording.functions} if recording else {}
        entry = dict(state.spent) if recording else {}
        for name in recording.names if recording else ():
            if name not in own and name not in METRICS:
                hint = suggestion(name, [*METRICS, *own])
                raise ValueError(f"history: {self.method.name} has no metric {name!r}; {hint}")
            value = own[name] if name in own else METRICS[name](self.view(state))
            entry[name] = jnp.asarray(value, state.x.dtype)
        return entry

    def record(self, state: State, history: History) -> History:
        recording = self.request.recording
        if recording is None or history is None:
            return None
        # Between two records NaN is written where the later one will go, so nothing is read.
        since = state.steps - self._first_step
        place = lax.div(since + (recording.every - 1), jnp.int32(recording.every))

        def blank() -> dict[str, Array]:
            return {name: jnp.full(x.shape[1:], jnp.nan, x.dtype) for name, x in history.items()}

        if recording.every == 1:
            entry = self.measure(state)
        else:
            entry = lax.cond(place * recording.every == since, lambda: self.measure(state), blank)
        write = partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
        return {name: write(values, entry[name], place, 0) for name, values in history.items()}

    def begin(self) -> Run:
        request, state, history = self.request, self.first_state(), None
        if request.recording:
            later = request.recording.length  # one more than is kept; see `record`
            history = {
                name: jnp.concatenate([x[None], jnp.full((later, *x.shape), jnp.nan, x.dtype)])
                for name, x in self.measure(state).items()
            }
        invalid = self.setup.invalid | (request.max_steps < 0)
        for parameters in (request.method, *request.channels):
            invalid |= any_fault(parameters.faults(jnp))
        if request.x0 is not None:
            invalid |= ~jnp.all(jnp.isfinite(request.x0))
        if request.tol is not None:
            invalid |= ~(request.tol >= 0) | jnp.isinf(request.tol)
        watch = stopping.Watch(stopping.Window.at(state), state.steps) if request.tests else None
        status = jnp.where(invalid, Status.INVALID.value, RUNNING).astype(jnp.int32)
        return Run(state, history, watch, status, self._block_end(state))

    def _block_end(self, state: State) -> Array:
        return (state.steps // self.block + 1) * self.block

    def may_step(self, state: State) -> Array:
        within = state.steps - self._first_step < self.request.max_steps
        return within & jnp.logical_not(self.method.halted(state.method))

    def adapted(self, state: State, gate: Gate, wanted: Array | bool = True) -> State:
        if not self.method.adapts:
            return state

        def adapt(own: Any) -> Any:
            return self.method.adapt(own, state.memory, state.steps, self.setup)

        due = wanted & (state.steps % self.block == 0) & (state.steps > self._first_step)
        own_due: Any = self.method.is_due(state.method, state.steps)
        if own_due is None:
            own_due = self.method.pools(state.method, state.steps)
            method = select(due, adapt(state.method), state.method)
        elif not gate.admits(due & own_due):
            return state
        elif self.exact:
            method = lax.cond(due & own_due, adapt, lambda own: own, state.method)
        else:
            method = changed_if(due & own_due, adapt, state.method)
        spent = state.spent | {"sums": state.spent["sums"] + (due & own_due)}
        return dataclasses.replace(state, method=method, spent=spent)

    def goes_on(self, run: Run) -> Array:
        """Whether the block has another step."""
        return (run.status == RUNNING) & (run.state.steps < run.end) & self.may_step(run.state)

    def advance(self, run: Run) -> Run:
        """One block."""

        def at(carry: tuple[State, History]) -> Run:
            return run._replace(state=carry[0], history=carry[1])

        def step(carry: tuple[State, History]) -> tuple[State, History]:
            state = self.step(carry[0])
            return state, self.record(state, carry[1])

        with jax.named_scope(STEPS):
            carry = lax.while_loop(lambda c: self.goes_on(at(c)), step, (run.state, run.history))
        return self.review(at(carry), run.state.x, Gate())

    def review(self, run: Run, before: Array, gate: Gate) -> Run:
        """End a block that began at the points `before`, and open the next."""
        (watch, status), goes_on = self.judge(run, before, gate), run.status == RUNNING
        if isinstance(self.method, AdaptiveDPM):  # its derivative needs the state that passed
            goes_on &= (status == RUNNING) | (status == Status.MAX_STEPS.value)
        state = self.adapted(run.state, gate, goes_on)
        return Run(state, run.history, watch, status, self._block_end(state))

    def subgradients(self, state: State) -> Array:
        """A subgradient of f_i plus the indicator of X_i at each x_i."""
        subgradients = state.memory.subgradients(state.x)
        if self.habits.part == "rough":
            subgradients += self.setup.agents.smooth_gradient(state.x)
        return subgradients

    def judge(self, run: Run, before: Array, gate: Gate) -> tuple[stopping.Watch | None, Array]:
        setup, state, watch, stalled = self.setup, run.state, run.watch, ~run.state.memory.solved
        # A lane that has ended stays until it is refilled, and must not ask for more tests.
        last = (~self.may_step(state) | stalled) & (run.status == RUNNING)
        converged = apart = jnp.asarray(False)
        own: dict[Status, Any] = {}
        if watch is not None and isinstance(self.method, AdaptiveDPM):
            next_test, own = verdict.judge(
                self.method, setup, state, before, watch.next_test, self.request.tol, last, gate
            )
            watch = watch._replace(next_test=next_test)
        elif watch is not None:
            tol = self.request.tol
            tol = stopping.default_tol(setup, self.method.relative_tol) if tol is None else tol

            def test(wanted: Array) -> tuple[Array, Array]:
                same = self.habits.part == "all"
                warm = state.memory.warm if same else setup.agents.cold_start(state.x)
                return certify(setup, state.x, self.subgradients(state), warm, tol, wanted)

            watch, converged, apart, still = watch.look(before, state, setup, tol, last, test, gate)
            stalled |= still
        verdicts = {  # the last that holds wins
            Status.MAX_STEPS: last,
            Status.STALLED: stalled,
            Status.LAST_STAGE: self.method.halted(state.method),
            Status.CONVERGED: converged,
            Status.INCONSISTENT: converged & apart,
            Status.DIVERGED: stopping.overflowing(state.x),
        } | own
        status = jnp.int32(RUNNING)
        for name, holds in verdicts.items():
            status = jnp.where(holds, name.value, status)
        return watch, jnp.where(run.status == RUNNING, status, run.status)

    def run(self, first: Run, until: Array | None = None) -> Run:
        """To the end, or to the end of the block that reaches step `until`."""

        def unfinished(run: Run) -> Array:
            running = run.status == RUNNING
            return running if until is None else running & (run.state.steps < until)

        if self.request.lockstep:
            return lockstep.run_while(unfinished, self, first)
        with jax.named_scope(BLOCKS):
            return lax.while_loop(unfinished, partial(self.advance), first)

    def solve(self) -> Solution:
        def whole() -> Solution:
            return self.finish(self.run(self.begin()))

        return as_kernel(whole, self.request.tuned, self.sizes)

    def finish(self, run: Run) -> Solution:
        state, status, history = run.state, run.status, run.history
        gave_up = (status >= Status.MAX_STEPS.value) & (status <= Status.STALLED.value)
        flown = gave_up & stopping.blown_up(state.x, self._start(), self.setup)
        status = jnp.where(flown, Status.DIVERGED.value, status)
        x = jnp.where(status == Status.INVALID.value, jnp.nan, state.x)
        summary: Any = self.view(state)._replace(x=x).summary(status == Status.INCONSISTENT.value)
        if (recording := self.request.recording) and history is not None:
            steps = self._first_step + recording.every * jnp.arange(recording.length, dtype="i4")
            history = {name: values[:-1] for name, values in history.items()}
            work = work_after(steps, state.each, history, self.setup.network)
            history |= {
                name: jnp.where(steps <= state.steps, x, jnp.nan) for name, x in work.items()
            }
            history |= {"steps": steps, "rounds": rounds_after(steps, state.each)}
        return Solution(
            **summary,
            steps=state.steps,
            rounds=rounds_after(state.steps, state.each),
            work=work_after(state.steps, state.each, state.spent, self.setup.network),
            status=status,
            admissible=self.method.admissible(self.setup),
            history=history,
            state=state,
        )


def _layout(state: State) -> Any:
    return jax.tree.structure(state), [(x.shape, x.dtype) for x in jax.tree.leaves(state)]
