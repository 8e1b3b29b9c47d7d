"""Runs a GPU's paths on the card that JAX finds, or without one on what stands in for it."""

import contextlib
import os
from unittest import mock

import jax

from jaxdpm._backend.gpu import compiler, probes, ptx
from tests.helpers.threads import emulated, launched_by


def has_card():
    return jax.default_backend() == "gpu"


def has_steps_in_registers(text):
    """Only then does a warp vote. The text is LLVM's IR or PTX."""
    return "vote." in text


@contextlib.contextmanager
def _on_card():
    """Nothing of the launch is replaced. A kernel is noted when its launch is traced."""
    probes.check_launches(jax.local_devices()[0])
    launches, launch = [], ptx.launch

    def noted(text, *rest):
        launches.append(text)
        return launch(text, *rest)

    with launched_by(noted, checked=False):  # the test is the check
        yield launches


@contextlib.contextmanager
def on_path(path, seeds=(1,)):
    """Yields the kernels' launches, or None on the wide path. `seeds` are the emulation's."""
    jax.clear_caches()  # a compiled program keeps the path that it was lowered for
    if path == "wide":
        # Outside a sweep a card runs XLA's program, where a CPU would run native code.
        plain = {} if has_card() else {"JAXDPM_PLAIN": "1"}
        with mock.patch.dict(os.environ, JAXDPM_PATH="wide", **plain):
            yield None
    else:
        # With few groups of threads, each takes several jobs.
        kernels = _on_card() if has_card() else emulated(seeds, checked=False)
        with mock.patch.object(compiler, "_MOST_GROUPS", 2), kernels as launches:
            yield launches
    jax.clear_caches()
