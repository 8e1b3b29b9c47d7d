"""Passes messages between the processes, and notices when they have parted ways.

A collective hangs or fails obscurely unless all call it with one size. So every exchange begins
with a message of a fixed size, whose header says what its sender is doing and how much will follow.
Processes that are at different calls thus learn of it, and so do all when one has failed.
"""

import atexit
import contextlib
import functools
import struct
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax

from jaxdpm._processes.collective import AllToAll

# The sender's activity, its checksum, the length of this message, and that of its longest.
_HEADER = struct.Struct("32sIQQ")
_FIRST = 4096  # bytes for each receiver; up to about here a message costs only its latency
_REFUSAL, _EXIT = "refusal", "exit"


class RoundingError(Exception):
    """The processes' checksums differ."""


class _Heard(NamedTuple):
    """Each list has an entry for each process."""

    activities: list[str]
    checksums: list[int]
    messages: list[bytes]


class Wire:
    def __init__(
        self, me: int, count: int, all_to_all: Callable[[list[bytes]], list[bytes]]
    ) -> None:
        self.me, self.count = me, count
        self.rounds_alike = True  # until the checksums have differed
        self.calls = 0  # that all processes have begun together
        self.lock = threading.RLock()
        self._all_to_all = all_to_all
        self._closed: str | None = None  # why, once it is
        self._known: BaseException | None = None  # the last error of which all know

    def _padded_swap(self, rows: list[bytes], width: int) -> list[bytes]:
        if self._closed:
            raise ConnectionError(self._closed)
        try:
            return self._all_to_all([row.ljust(width, b"\0") for row in rows])
        except ConnectionError as error:
            self._closed = str(error)
            raise

    def _swap(self, activity: str, messages: Sequence[bytes], checksum: int = 0) -> _Heard:
        room, longest = _FIRST - _HEADER.size, max(map(len, messages))
        rows = [
            _HEADER.pack(activity.encode(), checksum, len(message), longest) + message[:room]
            for message in messages
        ]
        with self.lock:
            rows = self._padded_swap(rows, _FIRST)
            texts, checksums, lengths, most = zip(*map(_HEADER.unpack_from, rows), strict=True)
            if max(most) > room:  # a power of two, so that few sizes are compiled
                width = max(_FIRST, 1 << (max(most) - room - 1).bit_length())
                rests = self._padded_swap([message[room:] for message in messages], width)
                rows = [row + rest for row, rest in zip(rows, rests, strict=True)]
        activities = [text.rstrip(b"\0").decode() for text in texts]
        if _EXIT in activities:
            self._closed = f"process {activities.index(_EXIT)} has ended"
        answers = [row[_HEADER.size :][:length] for row, length in zip(rows, lengths, strict=True)]
        return _Heard(activities, list(checksums), answers)

    def exchange(self, activity: str, messages: Sequence[bytes], checksum: int = 0) -> list[bytes]:
        """Sends a message to each process, and returns the one from each."""
        activities, checksums, answers = self._swap(activity, messages, checksum)
        if self._closed:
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
        return answers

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
                text = str(error) if isinstance(error, ValueError) else type(error).__name__
                self._swap(_REFUSAL, [text.encode()] * self.count)
            raise

    def leave(self) -> None:
        """Tells the others, who would otherwise wait in a call that this process never makes."""
        if jax.distributed.is_initialized():
            with contextlib.suppress(ConnectionError):
                self._swap(_EXIT, [b""] * self.count)


@functools.cache
def wire_between(processes: tuple[int, ...]) -> Wire:
    """It numbers them by their places in the tuple."""
    wire = Wire(processes.index(jax.process_index()), len(processes), AllToAll(processes))
    atexit.register(wire.leave)
    return wire


def wire_between_all() -> Wire:
    return wire_between(tuple(range(jax.process_count())))
