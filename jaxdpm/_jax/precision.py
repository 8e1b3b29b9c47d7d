"""Refuses float64 on a TPU, whose compiler would fail on it with a message that names no cause."""

from typing import Any

from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

# It passes a flag on unchanged. Only when it is lowered does JAX know the platform.
FLOAT64 = "jaxdpm_float64"
_mark = Primitive(FLOAT64)


def refused_on_tpu(flag: Array) -> Array:
    return _mark.bind(flag)  # type: ignore[no-any-return]


def _refuse(*_: Any) -> Any:
    raise ValueError(
        "a TPU cannot solve in float64; pass float32 data, or set JAX_PLATFORMS=cpu to use the CPU"
    )


_mark.def_impl(lambda flag: flag)
_mark.def_abstract_eval(lambda flag: flag)
batching.defvectorized(_mark)
mlir.register_lowering(_mark, lambda _, flag: [flag])
mlir.register_lowering(_mark, _refuse, platform="tpu")
