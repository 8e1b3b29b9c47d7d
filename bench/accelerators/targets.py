"""Descriptions of devices, which are all that their compilers need."""

from typing import Any

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_H100 = {  # the SXM card, as XLA knows it
    "cuda_compute_capability": "{major: 9}",
    "runtime_version": '"13.0.0"',
    "driver_version": '"13.0.0"',
    "clock_rate_ghz": 1.98,
    "core_count": 132,
    "fpus_per_core": 128,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 << 20,
    "shared_memory_per_core": 228 << 10,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "registers_per_core_limit": 1 << 16,
    "registers_per_block_limit": 1 << 16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
# Bytes, by `device_kind`. A described device has no memory to report.
MEMORY = {"H100": 80e9, "TPU v5 lite": 16e9, "TPU v6 lite": 32e9}


def devices(target: str, count: int = 1) -> list[Any]:
    """Of "h100", or of a TPU such as "v5e"."""
    jax.devices()  # loads the plugins
    if target == "h100":
        fields = " ".join(f"{name}: {value}" for name, value in _H100.items())
        card = (
            'platform_name: "CUDA" device_description_str: "H100" '
            f"dnn_version_info {{major: 9 minor: 10}} gpu_device_info {{{fields}}}"
        )
        options = {"target_config": card, "topology": f"1x1x{count}"}
        return topologies.get_topology_desc(target, "cuda", **options).devices
    return topologies.get_topology_desc(f"{target}:2x2", "tpu").devices[:count]


def shapes_on(device: Any, tree: Any) -> Any:
    place = NamedSharding(Mesh(np.array([device]), ("one",)), PartitionSpec())

    def shape(leaf: Any) -> Any:
        kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=place)

    return jax.tree.map(shape, tree)
