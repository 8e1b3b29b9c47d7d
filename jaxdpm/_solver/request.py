"""Checks the arguments of a run, and turns them into arrays."""

import numbers
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._backend import chosen_path, is_enabled
from jaxdpm._jax.memory import device_memory, refuse_beyond
from jaxdpm._methods.base import Method
from jaxdpm._methods.coupled.methods import check_takes
from jaxdpm._network.channel import Channel
from jaxdpm._network.graphs import TakesTurns
from jaxdpm._network.sending import GENERATOR
from jaxdpm._numerics.arrays import Numbers, cast, cast_floats, is_concrete
from jaxdpm._numerics.inputs import as_numbers
from jaxdpm._problem.problem import Problem, frozen, has_objective
from jaxdpm._solver.channel_code import codes_of
from jaxdpm._solver.dry_run import code_of
from jaxdpm._solver.records.recording import Recording, recording_of
from jaxdpm._solver.solution import State
from jaxdpm._terms.structure import NEEDS_LIKE, flat_point

DEFAULT_MAX_STEPS = 50_000
_STEP_LIMIT = 2**30  # leaves room in the int32 counters


class Request(eqx.Module):
    """Holds everything about a run but the problem."""

    method: Method
    channels: tuple[Channel, ...]
    key: Numbers
    x0: Numbers
    state: State | None
    reference: Numbers
    tol: Numbers
    max_steps: Numbers
    max_rounds: Numbers
    target_error: Numbers
    recording: Recording | None
    code: Any = eqx.field(static=True)  # of a user's method, which is compiled anew if it changes
    channel_codes: tuple[Any, ...] = eqx.field(static=True)  # likewise
    # A plain tol=0 leaves the stopping test out of the program, which halves compile time.
    tests: bool = eqx.field(static=True)
    native: bool = eqx.field(static=True)  # False runs the plain program; see `_backend`
    lockstep: bool = eqx.field(static=True)  # whether a run alone takes its blocks as a GPU likes
    interrupted: Numbers = None  # see `_backend.interrupts.flag`


def wants_lockstep() -> bool:
    """Only a GPU's plain program needs it: a TPU and a kernel loop without the host."""
    return jax.default_backend() == "gpu" and chosen_path() != "resident"


def ready(problem: Problem, x0: Any) -> Problem:
    """Returns the problem with the number of variables known, and user code traced."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a jaxdpm.Problem, not {type(problem)}")
    if problem.n is not None:
        return frozen(problem)
    if not np.ndim(x0 := flat_point(None, "x0", x0)):
        raise ValueError(
            f"the number of variables is unknown: pass Problem(..., n=), or an x0; {NEEDS_LIKE}"
        )
    return frozen(problem.with_dimension(np.shape(x0)[-1]), read_again=False)


def is_listed(points: Any) -> bool:
    """Returns whether they are a dict by name, or a list with an entry for each agent."""
    is_list = isinstance(points, list | tuple) and not all(map(np.isscalar, points))
    return is_list or isinstance(points, Mapping)


def flat_points(problem: Problem, name: str, value: Any) -> Any:
    """Returns an array, for points that may be given as a solution gives them."""
    coupling = problem.coupling
    if coupling and coupling.names and not problem.structure and is_listed(value):
        return coupling.names.padded(name, value)
    return flat_point(problem.structure, name, value)


def checked_points(name: str, value: Any, problem: Problem) -> Any:
    if value is None:
        return None
    value, m, n = flat_points(problem, name, value), problem.m, problem.n
    if np.shape(value) not in ((), (n,), (m, n)):
        hint = f"; {NEEDS_LIKE}" if np.ndim(value) > 1 and not problem.structure else ""
        raise ValueError(
            f"{name} has shape {np.shape(value)}; expected (), ({n},) or ({m}, {n}){hint}"
        )
    value = cast(value, problem.dtype)
    if is_concrete(value) and not (finite := np.isfinite(value)).all():
        agent = f" (agent {np.argwhere(~finite)[0, 0]})" if value.ndim == 2 else ""
        raise ValueError(f"{name} holds NaN or infinity{agent}")
    return value


def _count(name: str, value: Any, least: int) -> Any:
    if not is_concrete(value):
        return value.astype(jnp.int32)
    number = np.asarray(value)
    whole = number.shape == () and number.dtype.kind in "iuf" and np.floor(number) == number
    if not (whole and least <= number <= _STEP_LIMIT):
        raise ValueError(f"{name} must be a whole number from {least} to 2^30, not {value!r}")
    return np.int32(number)


def _tolerance(name: str, tol: Any, dtype: Any) -> Any:
    if tol is None:
        return None
    tol = as_numbers(tol)
    if np.ndim(tol) or (is_concrete(tol) and not 0 <= float(tol) < np.inf):
        raise ValueError(f"{name} must be a finite scalar, not negative; got {tol}")
    return cast(tol, dtype)


def key_data(key: Any) -> Any:
    """Keys travel as raw integers, so that they can be stacked and stored like other data."""
    if isinstance(key, numbers.Integral):
        if not 0 <= int(key) < 2**32:
            raise ValueError(f"a seed must be from 0 to 2^32 - 1, not {key}")
        return np.array([0, key], np.uint32)
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key) if key.shape == () else None
    elif isinstance(key, jax.Array) and key.shape == () and key.dtype.kind in "iu":
        key = jnp.stack([jnp.zeros_like(key), key]).astype(jnp.uint32)
    if not is_raw_key(key):
        raise ValueError("key must be an integer seed or one key from jax.random.key")
    if len(key) == 2:
        return key
    # Channels draw from Threefry, since other generators draw differently under vmap.
    folded = jax.random.wrap_key_data(key[:2], impl=GENERATOR)
    for word in key[2:]:
        folded = jax.random.fold_in(folded, word)
    return jax.random.key_data(folded)


def is_raw_key(key: Any) -> bool:
    """JAX's generators have keys of two or four words."""
    return getattr(key, "shape", None) in ((2,), (4,)) and key.dtype == np.uint32


def as_channels(channel: Any) -> tuple[Channel, ...]:
    channels = tuple(channel) if isinstance(channel, list | tuple) else (channel,)
    channels = () if channel is None else channels
    if not all(isinstance(one, Channel) for one in channels):
        raise ValueError(
            "channel must be an instance from jaxdpm.channels or of jaxdpm.extend.Channel, or a "
            f"list of such, not {channel!r:.60}"
        )
    return channels


def check_method(method: Any) -> None:
    if not isinstance(method, Method):
        raise ValueError(f"method must be an instance such as jaxdpm.DPM(), not {method!r:.80}")


def _check_fit(problem: Problem, method: Method, channels: tuple[Channel, ...]) -> None:
    check_method(method)
    method.check_shapes(problem.m)
    if problem.coupling:
        check_takes(method, problem.coupling)
    if not method.takes_objective and has_objective(problem):
        raise ValueError(
            f"{method.name} only finds a common point of the sets, and would ignore the "
            "objective; leave the objective out, or use DPM or MultiplierDPM"
        )
    if isinstance(problem.network, TakesTurns) and not method.takes_varying:
        raise ValueError(
            f"{method.name} needs the same network in every round; on one that varies use "
            "GradientTracking, DecentralizedADMM, PushPull or DGD"
        )
    if channels and method.needs:
        raise ValueError(
            f"{method.name} needs {method.needs}, which a channel between neighbours cannot carry"
        )
    for channel in channels:
        channel.check_shapes(problem.m, problem.n or 0)


def _recording(
    history: Any, every: Any, max_steps: Any, has_reference: bool, problem: Problem
) -> Recording | None:
    if history is None or history is False:
        return None
    if not is_concrete((max_steps, every)):
        raise ValueError("a history needs max_steps and history_every to be known before tracing")
    every = int(_count("history_every", every, 1))
    return recording_of(history, every, int(max_steps), has_reference, problem)


def check_history_fits(problem: Problem, request: Request) -> None:
    if recording := request.recording:
        sizes = {"x": problem.m * (problem.n or 0), "mean": problem.n or 0}
        numbers = recording.length * (6 + sum(sizes.get(name, 1) for name in recording.names))
        refuse_beyond(
            device_memory(jax.local_devices()[0]),
            numbers * problem.dtype.itemsize,
            f"a history of {recording.length:,} entries",
            "raise history_every, lower max_steps, or record fewer metrics",
        )


def may_be_random(method: Method, channels: tuple[Channel, ...]) -> bool:
    """Whether a method draws is known only once its step is traced."""
    return not method.part or any(channel.may_draw for channel in channels)


def make_request(
    problem: Problem,
    method: Method,
    *,
    x0: Any = None,
    tol: Any = None,
    max_steps: Any = DEFAULT_MAX_STEPS,
    channel: Any = None,
    key: Any = None,
    history: Any = False,
    history_every: Any = 1,
    reference: Any = None,
    state: State | None = None,
    target_error: Any = None,
    max_rounds: Any = None,
) -> Request:
    channels = as_channels(channel)
    _check_fit(problem, method, channels)
    random = [one.name for one in channels if one.is_built_in and one.may_draw]
    if random and key is None:
        raise ValueError(f"the channel {random[0]} is random: pass key=, a seed or a JAX key")
    if not isinstance(state, State | None):
        raise ValueError("state must be the `state` of an earlier Solution")
    if state is not None and x0 is not None:
        raise ValueError("pass x0 to start afresh or state to continue, not both")
    if target_error is not None and reference is None:
        raise ValueError("target_error needs a reference, from which to measure the error")
    if target_error is not None and tol is None:  # the default test could end the run short of it
        tol = 0
    tol, max_steps = _tolerance("tol", tol, problem.dtype), _count("max_steps", max_steps, 0)
    key = key_data(key) if key is not None and may_be_random(method, channels) else None
    method, channels = cast_floats((method.frozen(), channels), problem.dtype)
    return Request(
        method,
        channels,
        key=key,
        channel_codes=codes_of(method, problem, channels, key),
        code=code_of(method, problem, channels, key),
        x0=checked_points("x0", x0, problem),
        state=state,
        reference=checked_points("reference", reference, problem),
        tol=tol,
        max_steps=max_steps,
        max_rounds=None if max_rounds is None else _count("max_rounds", max_rounds, 0),
        target_error=_tolerance("target_error", target_error, problem.dtype),
        recording=_recording(history, history_every, max_steps, reference is not None, problem),
        tests=tol is None or not is_concrete(tol) or bool(tol > 0),
        native=is_enabled(),
        lockstep=wants_lockstep(),
    )
