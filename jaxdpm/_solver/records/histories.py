"""Writes a run's history: a buffer for each metric, of a length fixed beforehand."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._numerics.inputs import suggestion
from jaxdpm._solver.records.metrics import METRICS
from jaxdpm._solver.solution import State
from jaxdpm._solver.stepping import Stepper, rounds_after, work_after

Buffers = dict[str, Array] | None  # None if no history was asked for


def _own_fields(stepper: Stepper, state: State) -> dict[str, Array]:
    """Returns the arrays in a user's state by name. A built-in method's state is private."""
    arrays = () if stepper.method.is_built_in else jax.tree.leaves_with_path(state.method)
    return {jax.tree_util.keystr(path, simple=True, separator="_"): x for path, x in arrays}


def measure(stepper: Stepper, state: State) -> dict[str, Array]:
    """Returns one entry."""
    recording, own = stepper.request.recording, stepper.method.records(state.method)
    if recording is None:
        return {}
    own |= {name: function(state.x) for name, function in recording.functions}
    own |= {name: x for name, x in _own_fields(stepper, state).items() if name not in METRICS | own}
    entry = {name: jnp.asarray(x, state.x.dtype) for name, x in state.spent.items()}
    for name in recording.names:
        if name not in own and name not in METRICS:
            hint = suggestion(name, [*METRICS, *own])
            raise ValueError(f"history: {stepper.method.name} has no metric {name!r}; {hint}")
        value = own[name] if name in own else METRICS[name](stepper.view(state))
        entry[name] = jnp.asarray(value, state.x.dtype)
    return entry


def opened(stepper: Stepper, first: State) -> Buffers:
    """Returns buffers with the first entry, and a spare place for `record` to spill into."""
    if (recording := stepper.request.recording) is None:
        return None
    return {
        name: jnp.concatenate([x[None], jnp.full((recording.length, *x.shape), jnp.nan, x.dtype)])
        for name, x in measure(stepper, first).items()
    }


def record(stepper: Stepper, state: State, buffers: Buffers) -> Buffers:
    """Writes after a step. Between records NaN goes where the next will, so nothing is read."""
    recording = stepper.request.recording
    if recording is None or buffers is None:
        return None
    since = state.steps - stepper.first_step
    place = lax.div(since + (recording.every - 1), jnp.int32(recording.every))

    def blank() -> dict[str, Array]:
        return {name: jnp.full(x.shape[1:], jnp.nan, x.dtype) for name, x in buffers.items()}

    if recording.every == 1:
        entry = measure(stepper, state)
    else:
        entry = lax.cond(place * recording.every == since, lambda: measure(stepper, state), blank)
    write = partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return {name: write(values, entry[name], place, 0) for name, values in buffers.items()}


def closed(stepper: Stepper, last: State, buffers: Buffers) -> Buffers:
    """Returns the history as the user gets it, with the costs that every step has alike."""
    recording = stepper.request.recording
    if recording is None or buffers is None:
        return None
    steps = stepper.first_step + recording.every * jnp.arange(recording.length, dtype="i4")
    history = {name: values[:-1] for name, values in buffers.items()}
    work = work_after(steps, last.each, history, stepper.setup.network)
    history |= {name: jnp.where(steps <= last.steps, x, jnp.nan) for name, x in work.items()}
    if "rounds" in history:  # whole numbers have no NaN, so they stay at the last count
        history["rounds"] = jnp.where(steps <= last.steps, history["rounds"], last.spent["rounds"])
    return history | {"steps": steps, "rounds": rounds_after(steps, last.each, history)}
