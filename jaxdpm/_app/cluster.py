"""Joining the other processes that share a sweep."""

import ipaddress
import os

import jax

from jaxdpm._app import slurm

_FLAGS = ("--coordinator", "--processes", "--process-id")


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """With none of the three, JAX asks the cluster's scheduler for them."""
    # That service catches SIGTERM, so neither `kill` nor a time limit would end the process.
    jax.config.update("jax_enable_preemption_service", False)
    gpus = slurm.own_gpus(os.environ)
    if coordinator is None and processes is None and process_id is None:
        if "SLURM_JOB_ID" in os.environ and "SLURM_STEP_NODELIST" not in os.environ:
            raise ValueError("under Slurm, start the processes with srun")
        try:
            return jax.distributed.initialize(local_device_ids=gpus)
        except ValueError as error:
            raise ValueError(f"no cluster was found ({error}); give {', '.join(_FLAGS)}") from None
    if coordinator is None or processes is None or process_id is None:
        given = zip(_FLAGS, (coordinator, processes, process_id), strict=True)
        missing = " and ".join(flag for flag, value in given if value is None)
        raise ValueError(f"{', '.join(_FLAGS)} go together; give {missing} too")
    host, _, port = coordinator.rpartition(":")
    if not host or "/" in host or not port.isdecimal() or not 0 < int(port) < 1 << 16:
        raise ValueError(f"--coordinator must be HOST:PORT, not {coordinator!r}")
    if process_id >= processes:
        raise ValueError(f"--process-id counts from 0, so it must be below {processes}")
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        gpus,
        # Else JAX would still look for a cluster, which may ask a cloud's metadata server.
        cluster_detection_method="deactivate",
        # By default it listens to every network, which processes on one machine do not need.
        coordinator_bind_address=coordinator if _is_loopback(host) else None,
    )


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"
