"""Calls the one collective of `jax.distributed` that is used, an all-to-all of bytes."""

import atexit
import contextlib
import ctypes
import importlib
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding

_AXIS = "process"
# Seconds. Once the first process is gone JAX aborts the others, so it lets them report first.
_GRACE = 3


def wait_for(devices: Sequence[Any] = ()) -> None:
    """Waits for as long as it takes. A first collective on CPUs would give up after 30 s."""
    if jax.distributed.is_initialized() and hasattr(multihost_utils, "live_devices"):
        with multihost_utils.live_devices(list(devices or jax.devices())):
            pass


def _swapped(rows: Array) -> Array:
    return lax.all_to_all(rows, _AXIS, 0, 0, tiled=True)  # type: ignore[no-any-return]


def _skip_shutdown() -> None:
    """At exit JAX would wait for minutes for the dead process, and then abort.

    No public call prevents that. If these fail, the exit is only slow.
    """
    with contextlib.suppress(ImportError, AttributeError):
        # Nor may Python destroy the coordinator, whose own client would abort on that.
        state = importlib.import_module("jax._src.distributed").global_state
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(state))
        atexit.unregister(importlib.import_module("jax._src.api").clean_up)
    if jax.process_index() == 0:
        atexit.register(time.sleep, _GRACE)


class AllToAll:
    """Uses one device of each of the processes."""

    def __init__(self, processes: Sequence[int]) -> None:
        try:
            devices = jax.devices("cpu")  # the messages are on the hosts in any case
        except RuntimeError:
            devices = jax.devices()
        devices = [next(d for d in devices if d.process_index == p) for p in processes]
        self._sharding = NamedSharding(Mesh(np.array(devices), (_AXIS,)), jax.P(_AXIS))
        self._programs: dict[int, Any] = {}
        wait_for(devices)

    def _program(self, length: int) -> Any:
        if length not in self._programs:
            mesh, spec = self._sharding.mesh, self._sharding.spec
            mapped = jax.shard_map(_swapped, mesh=mesh, in_specs=spec, out_specs=spec)
            example = jax.ShapeDtypeStruct((length,), np.uint8, sharding=self._sharding)
            self._programs[length] = jax.jit(mapped).lower(example).compile()
        return self._programs[length]

    def __call__(self, rows: Sequence[bytes]) -> list[bytes]:
        """Sends row k to process k. All rows in all processes must be equally long."""
        table, width = np.frombuffer(b"".join(rows), np.uint8), len(rows[0])
        length = len(rows) * len(table)
        with jax.ensure_compile_time_eval():  # it may be called while a user's `jit` traces
            program = self._program(length)
            array = jax.make_array_from_callback((length,), self._sharding, lambda _: table)
            try:
                data = np.asarray(program(array).addressable_data(0)).tobytes()
            except (ValueError, RuntimeError) as error:
                _skip_shutdown()
                message = f"another process has died, or cannot be reached: {error}"
                raise ConnectionError(message) from None
        return [data[k * width : (k + 1) * width] for k in range(len(rows))]
