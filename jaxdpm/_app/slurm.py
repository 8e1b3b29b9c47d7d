"""Which of a node's GPUs a task of Slurm should take.

Left to itself JAX takes the one numbered `SLURM_LOCALID`. That fails where each task sees only its
own, and leaves the others idle where one task has them all.
"""

import re
from collections.abc import Mapping


def _tasks_here(variables: Mapping[str, str]) -> int:
    """Slurm lists them for each node, as in "4(x2),3"."""
    listed = variables.get("SLURM_STEP_TASKS_PER_NODE") or variables.get("SLURM_TASKS_PER_NODE", "")
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", listed)
    counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    if (node := int(variables.get("SLURM_NODEID", 0))) >= len(counts):
        raise ValueError(
            "Slurm does not say how many tasks this node has; set JAX_LOCAL_DEVICE_IDS"
        )
    return counts[node]


def _has_its_own(variables: Mapping[str, str], visible: int) -> bool:
    """Whether Slurm has already dealt the GPUs out to the tasks."""
    binding = variables.get("SLURM_GPU_BIND", "") + variables.get("SLURM_TRES_BIND", "")
    if binding.endswith("none"):
        return False
    per_task = "SLURM_GPUS_PER_TASK" in variables or "gpu" in variables.get(
        "SLURM_TRES_PER_TASK", ""
    )
    return per_task or visible < int(variables.get("SLURM_GPUS_ON_NODE", 0))


def own_gpus(variables: Mapping[str, str]) -> list[int] | None:
    """Numbered among those that the task sees. None outside Slurm, or if it sees none."""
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
