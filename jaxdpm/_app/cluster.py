"""Joins the other processes that share a sweep, each with its own GPUs.

Under Slurm, JAX would take the GPU numbered `SLURM_LOCALID`. That fails where each task sees only
its own, and leaves the others idle where one task has them all.
"""

import ipaddress
import os
import re
from collections.abc import Mapping

import jax


def _tasks_here(variables: Mapping[str, str]) -> int:
    """Reads Slurm's list of each node's tasks, such as "4(x2),3"."""
    listed = variables.get("SLURM_STEP_TASKS_PER_NODE") or variables.get("SLURM_TASKS_PER_NODE", "")
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", listed)
    counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    if (node := int(variables.get("SLURM_NODEID", 0))) >= len(counts):
        raise ValueError(
            "Slurm does not say how many tasks this node has; set JAX_LOCAL_DEVICE_IDS"
        )
    return counts[node]


def _has_its_own(variables: Mapping[str, str], visible: int) -> bool:
    """Returns whether Slurm has already dealt the GPUs out to the tasks."""
    binding = variables.get("SLURM_GPU_BIND", "") + variables.get("SLURM_TRES_BIND", "")
    if binding.endswith("none"):
        return False
    per_task = "SLURM_GPUS_PER_TASK" in variables or "gpu" in variables.get(
        "SLURM_TRES_PER_TASK", ""
    )
    return per_task or visible < int(variables.get("SLURM_GPUS_ON_NODE", 0))


def own_gpus(variables: Mapping[str, str]) -> list[int] | None:
    """Numbers this task's GPUs among those that it sees. It gives None outside Slurm."""
    if "SLURM_LOCALID" not in variables or "JAX_LOCAL_DEVICE_IDS" in variables:
        return None
    if not (visible := len(re.findall("[^,]+", variables.get("CUDA_VISIBLE_DEVICES", "")))):
        return None
    if _has_its_own(variables, visible):
        return list(range(visible))
    each, left = divmod(visible, tasks := _tasks_here(variables))
    if left:
        raise ValueError(
            f"the {tasks} tasks on this node cannot share its {visible} GPU{'s' * (visible > 1)} "
            "evenly; ask for --ntasks-per-node=1, or for --gpus-per-task=1"
        )
    first = each * int(variables["SLURM_LOCALID"])
    return list(range(first, first + each))


_FLAGS = ("--coordinator", "--processes", "--process-id")


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """With none of the three, JAX asks the cluster's scheduler for them."""
    # That service catches SIGTERM, so neither `kill` nor a time limit would end the process.
    jax.config.update("jax_enable_preemption_service", False)
    gpus = own_gpus(os.environ)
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
