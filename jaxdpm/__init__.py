"""Decentralized convex optimization in JAX, built on Konnov's penalty method."""

import lazy_loader

from jaxdpm._version import __version__  # noqa: F401

# The names in `__init__.pyi` load on first use, so that `jaxdpm --help` does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
