"""Checks that all processes were given the same, and raises in each of them if not."""

import hashlib
import itertools
import json
import zlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxdpm._numerics.arrays import is_concrete
from jaxdpm._processes.descriptions import Description, differences
from jaxdpm._processes.owners import arrays_of, names_of
from jaxdpm._processes.wire import Wire
from jaxdpm._version import __version__

# Unlike processors may compute a graph's spectrum or a grid of steps to so many of the digits.
_AGREED_DIGITS = 0.7


def gathered(wire: Wire, activity: str, own: Any) -> list[Any]:
    """Returns each process's value, which must be JSON."""
    return list(map(json.loads, wire.gather(activity, json.dumps(own).encode())))


def check_alike(wire: Wire, activity: str, parts: Mapping[str, Description]) -> None:
    settings = {
        "the version of JAX": jax.__version__,
        "the version of jaxdpm": __version__,
        "jax_enable_x64": jax.config.values["jax_enable_x64"],
    }
    own = {"is": "", "has": settings | dict(parts)}
    if len(set(wire.gather(activity, hashlib.sha256(json.dumps(own).encode()).digest()))) == 1:
        wire.calls += 1
        return
    first, *others = gathered(wire, activity, own)
    for process, other in enumerate(others, 1):
        for path, a, b in differences(first, other):
            raise wire.refusal(
                f"the processes differ in {path}: process 0 has {a}, and process {process} has {b}"
            )


def differing(wire: Wire, activity: str, arrays: list[np.ndarray]) -> list[int]:
    """Returns the places of those arrays whose bits are not the same in all processes."""
    sums = [zlib.crc32(array.tobytes()) for array in arrays]
    table = np.array(gathered(wire, activity, sums)).reshape(wire.count, -1)
    return np.flatnonzero(np.any(table != table[0], 0)).tolist()  # type: ignore[no-any-return]


def _is_close(a: np.ndarray, b: np.ndarray) -> bool:
    if a.dtype.kind != "f":
        return np.array_equal(a, b)
    share = float(np.finfo(a.dtype).eps) ** _AGREED_DIGITS
    size = np.max(np.abs(b), initial=0, where=np.isfinite(b))
    # Entries may cancel, but a far bound must not excuse a difference in the ordinary ones.
    return np.allclose(a, b, share, share * min(size, np.median(np.abs(b))), equal_nan=True)


def agreed(wire: Wire, activity: str, arrays: list[np.ndarray], names: list[str]) -> list[Any]:
    """Returns the first process's arrays, if the others' differ from them by rounding at most."""
    arrays = list(arrays)
    for k in differing(wire, activity, arrays):
        own = arrays[k]
        answers = wire.gather(activity, own.tobytes())
        first, *others = (np.frombuffer(data, own.dtype).reshape(own.shape) for data in answers)
        for process, other in enumerate(others, 1):
            if not _is_close(other, first):
                a, b = (np.array2string(x, threshold=6, precision=15) for x in (first, other))
                raise wire.refusal(
                    f"the processes differ in {names[k]}: process 0 has {a}, and process "
                    f"{process} has {b}"
                )
        arrays[k] = first
    return arrays


def check_values(wire: Wire, activity: str, tree: Any) -> None:
    """Compares the shared leaves that all processes can read now. Their shapes must be alike."""
    pairs = [(x, name) for x, name in zip(arrays_of(tree), names_of(tree), strict=True) if name]
    readable = np.all(gathered(wire, activity, [is_concrete(x) for x, _ in pairs]), 0)
    pairs = list(itertools.compress(pairs, readable))
    arrays = [np.asarray(x, jax.typeof(x).dtype) for x, _ in pairs]
    agreed(wire, activity, arrays, [name for _, name in pairs])
