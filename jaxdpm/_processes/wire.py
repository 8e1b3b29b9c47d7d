"""Passes bytes between the processes of `jax.distributed`, by one all-to-all collective.

A collective hangs or fails obscurely unless all call it with one size. So every exchange begins
with a message of a fixed size, whose header says what its sender is doing and how much will follow.
Processes that are at different calls thus learn of it, and so do all when one has failed.
"""

import atexit
import contextlib
import functools
import importlib
import struct
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding

# The sender's activity, its checksum, the length of this message, and that of its longest.
_HEADER = struct.Struct("32sIQQ")
_FIRST = 4096  # bytes for each receiver; up to about here a message costs only its latency
_REFUSAL, _EXIT = "refusal", "exit"
# Seconds. Once the first process is gone JAX aborts the others, so it lets them report first.
_GRACE = 3


class RoundingError(Exception):
    """The processes' checksums differ."""


def wait_for(devices: Sequence[Any] = ()) -> None:
    """Waits for as long as it takes. A first collective on CPUs would give up after 30 s."""
    if jax.distributed.is_initialized() and hasattr(multihost_utils, "live_devices"):
        with multihost_utils.live_devices(list(devices or jax.devices())):
            pass


@functools.cache
def wire_between(processes: tuple[int, ...]) -> "Wire":
    try:
        devices = jax.devices("cpu")  # the messages are on the hosts in any case
    except RuntimeError:
        devices = jax.devices()
    return Wire([next(d for d in devices if d.process_index == p) for p in processes])


def wire_between_all() -> "Wire":
    return wire_between(tuple(range(jax.process_count())))


class Wire:
    """Has one device of each process, and numbers the processes by those."""

    def __init__(self, devices: list[Any]) -> None:
        self.count = len(devices)
        self.me = [device.process_index for device in devices].index(jax.process_index())
        self.rounds_alike = True  # until the checksums have differed
        self.calls = 0  # that were compared
        self.lock = threading.RLock()
        self._device = devices[self.me]
        self._sharding = NamedSharding(Mesh(np.array(devices), ("process",)), jax.P("process"))
        self._collectives: dict[int, Any] = {}
        self._closed: str | None = None  # why, once it is
        self._known: BaseException | None = None  # the last error of which all know
        wait_for(devices)
        atexit.register(self._leave)

    def _all_to_all(self, rows: Sequence[bytes], width: int) -> list[bytes]:
        table = np.frombuffer(b"".join(row.ljust(width, b"\0") for row in rows), np.uint8)
        sharding, shape = self._sharding, (self.count * len(table),)
        if width not in self._collectives:
            swap = functools.partial(
                lax.all_to_all, axis_name="process", split_axis=0, concat_axis=0, tiled=True
            )
            specs = sharding.spec
            mapped = jax.shard_map(swap, mesh=sharding.mesh, in_specs=specs, out_specs=specs)
            example = jax.ShapeDtypeStruct(shape, np.uint8, sharding=sharding)
            self._collectives[width] = jax.jit(mapped).lower(example).compile()
        array = jax.make_array_from_callback(shape, sharding, lambda _: table)
        try:
            data = np.asarray(self._collectives[width](array).addressable_data(0)).tobytes()
        except (ValueError, RuntimeError) as error:
            self._closed = "another process has died, or cannot be reached"
            _skip_shutdown(lingers=jax.process_index() == 0)
            raise ConnectionError(f"{self._closed}: {error}") from None
        return [data[k * width : (k + 1) * width] for k in range(self.count)]

    def _swap(self, activity: str, messages: Sequence[bytes], checksum: int) -> Any:
        """Returns each process's activity, its checksum, and its message to this one."""
        if self._closed:
            raise ConnectionError(self._closed)
        room, longest = _FIRST - _HEADER.size, max(map(len, messages))
        heads = [_HEADER.pack(activity.encode(), checksum, len(x), longest) for x in messages]
        with self.lock, jax.ensure_compile_time_eval():
            rows = [head + message[:room] for head, message in zip(heads, messages, strict=True)]
            rows = self._all_to_all(rows, _FIRST)
            activities, checksums, lengths, most = zip(*map(_HEADER.unpack_from, rows), strict=True)
            if max(most) > room:  # a power of two, so that few sizes are compiled
                width = max(_FIRST, 1 << (max(most) - room - 1).bit_length())
                rests = self._all_to_all([message[room:] for message in messages], width)
                rows = [row + rest for row, rest in zip(rows, rests, strict=True)]
        answers = [row[_HEADER.size :][:n] for row, n in zip(rows, lengths, strict=True)]
        return [text.rstrip(b"\0").decode() for text in activities], checksums, answers

    def exchange(self, activity: str, messages: Sequence[bytes], checksum: int = 0) -> list[bytes]:
        """Sends a message to each process, and returns the one from each."""
        activities, checksums, answers = self._swap(activity, messages, checksum)
        if _EXIT in activities:
            self._closed = f"process {activities.index(_EXIT)} has ended"
            raise ConnectionError(self._closed)
        if _REFUSAL in activities:
            culprit = activities.index(_REFUSAL)
            raise self.refusal(f"in process {culprit}: {answers[culprit].decode()}")
        for process in (p for p, other in enumerate(activities) if other != activities[0]):
            raise self.refusal(
                f"all processes must make the same calls, but process 0 is at {activities[0]} and "
                f"process {process} at {activities[process]}"
            )
        if len(set(checksums)) > 1:
            raise RoundingError
        return answers  # type: ignore[no-any-return]

    def gather(self, activity: str, message: bytes, checksum: int = 0) -> list[bytes]:
        return self.exchange(activity, [message] * self.count, checksum)

    def refusal(self, message: str) -> ValueError:
        """Returns an error that every process is about to raise, so none need be told."""
        self._known = error = ValueError(message)
        return error

    @contextlib.contextmanager
    def reporting(self) -> Iterator[None]:
        """An error in this block is raised in the other processes too, at their next exchange."""
        try:
            yield
        except Exception as error:
            if error is not self._known and not self._closed:
                self._known = error
                # The text of an unforeseen error might hold data.
                text = str(error) if isinstance(error, ValueError) else f"a {type(error).__name__}"
                if _EXIT in self._swap(_REFUSAL, [text.encode()] * self.count, 0)[0]:
                    self._closed = "another process has ended"
            raise

    def _leave(self) -> None:
        """Tells the others, who would otherwise wait in a call that this process never makes."""
        if jax.distributed.is_initialized():
            with contextlib.suppress(ConnectionError):
                self._swap(_EXIT, [b""] * self.count, 0)


def _skip_shutdown(lingers: bool) -> None:
    """At exit JAX would wait for minutes for the dead process, and then abort.

    No public call prevents that. If this one fails, the exit is only slow.
    """
    with contextlib.suppress(ImportError, AttributeError):
        atexit.unregister(importlib.import_module("jax._src.api").clean_up)
    if lingers:
        atexit.register(time.sleep, _GRACE)
