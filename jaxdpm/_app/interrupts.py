"""Makes Ctrl-C work while XLA compiles or runs, when Python's own handler must wait."""

import os
import signal
import socket
import sys
import threading
import time
from typing import NoReturn

EXIT_CODE = 130  # the shell's, for an interrupt
_GRACE_SECONDS = 0.7  # for the command to end in its own way
_said = threading.Lock()


def say_interrupted() -> None:
    if _said.acquire(blocking=False):
        show_cursor = "\x1b[?25h\n" * sys.stderr.isatty()  # a progress bar hides it
        print(f"{show_cursor}Interrupted. The same command continues a sweep.", file=sys.stderr)


def exit_now(code: int) -> NoReturn:
    """Exits without waiting for XLA's threads. Files are written atomically, so none is torn."""
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(code)


def leave() -> NoReturn:
    try:
        say_interrupted()
    finally:
        exit_now(EXIT_CODE)


def watch() -> None:
    # A signal writes its number here at once, whatever the main thread is doing.
    ends = socket.socketpair()
    ends[1].setblocking(False)
    signal.set_wakeup_fd(ends[1].fileno())

    def wait() -> None:
        while signal.SIGINT not in ends[0].recv(64):
            pass
        time.sleep(_GRACE_SECONDS)
        leave()

    threading.Thread(target=wait, daemon=True).start()
