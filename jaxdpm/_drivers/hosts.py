"""What the processes of a cluster must agree on before they share a sweep."""

import json
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxdpm._drivers.sweeps.describe import Digest

# Processors round sines and products differently. This allows for a hundred errors in float32.
_ROUNDING = 1e-5


def wait_for_all() -> None:
    """For as long as it takes. A first collective on CPUs would give up after 30 s."""
    if jax.distributed.is_initialized() and hasattr(multihost_utils, "live_devices"):
        with multihost_utils.live_devices(jax.devices()):
            pass


def _portable(value: Any) -> Any:
    """A hash of an array is replaced by numbers that can be compared roughly."""
    if isinstance(value, Digest):
        return {"shape": value.split()[0], "near": value.sums, "within": _ROUNDING * value.sums[0]}
    if isinstance(value, dict):
        # A trace is compared by its values, since it may hold constants that were computed.
        return {key: _portable(x) for key, x in value.items() if key != "program"}
    return list(map(_portable, value)) if isinstance(value, list) else value


def _is_alike(first: Any, own: Any, within: float = 0) -> bool:
    if isinstance(first, dict) and isinstance(own, dict) and first.keys() == own.keys():
        within = first.get("within", 0)
        return all(_is_alike(first[k], own[k], within) for k in first if k != "within")
    if isinstance(first, list) and isinstance(own, list) and len(first) == len(own):
        return all(_is_alike(*pair, within) for pair in zip(first, own, strict=True))
    if isinstance(first, float) and isinstance(own, float):
        return bool(np.isclose(first, own, _ROUNDING, within, equal_nan=True))
    return bool(first == own)


def differences(first: dict[str, Any], own: dict[str, Any]) -> list[str]:
    return [key for key in first | own if not _is_alike(first.get(key), own.get(key))]


def refuse_unlike(description: dict[str, Any]) -> None:
    """Raises in every process, unless all describe the first one's sweep to within rounding."""
    wait_for_all()
    text = np.frombuffer(json.dumps(_portable(description)).encode(), np.uint8)
    length = int(multihost_utils.broadcast_one_to_all(np.int32(len(text))))
    first = np.asarray(multihost_utils.broadcast_one_to_all(np.resize(text, length)), np.uint8)
    keys = differences(json.loads(first.tobytes()), json.loads(text.tobytes()))
    if (unlike := np.flatnonzero(multihost_utils.process_allgather(np.int32(len(keys))))).size:
        here = f", here in {', '.join(keys[:4])}" if keys else ""
        raise ValueError(
            f"the hosts were given different sweeps: processes {unlike.tolist()} differ from "
            f"process 0{here}"
        )
