"""Runs the command, and programs that need a process of their own."""

import os
import socket
import subprocess
import sys

import numpy as np
from click.testing import CliRunner

from jaxdpm._app.cli import app
from tests.helpers import ROOT


def jaxdpm(*arguments, code=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def written(path, header, rows):
    np.savetxt(path, rows, delimiter=",", header=header, comments="")
    return path


def run(module, *arguments, **settings):
    """In a process of its own, which can be ended if it hangs."""
    done = subprocess.run(
        [sys.executable, "-m", module, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def start(*arguments, cache, optimized=False):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(cache),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": str(int(not optimized)),
    }
    command = [sys.executable, "-m", "tests.helpers.workers", *map(str, arguments)]
    return subprocess.Popen(command, cwd=ROOT, env=os.environ | settings, stdout=subprocess.PIPE)


def blocks(out):
    return len(list(out.glob("sweep.nc.parts/block-*.npz")))
