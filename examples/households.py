"""Three households share a feeder. Each keeps its wishes and its devices in its own process.

Run alone, it starts the three processes on this machine. Under `srun` it is one of them.
"""

import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np

import jaxdpm as jd
from jaxdpm import functions as F
from jaxdpm import sets as S

HOURS, LIMIT = 6, 7.0


def devices(household: int) -> list[jd.Agent]:
    """Stands for reading a file that only this household has."""
    evening = np.array([1.0, 1, 2, 4, 3, 1])
    if household == 0:
        return [jd.Agent(F.SquaredDistance(evening))]
    if household == 1:  # a heat pump, and a car that needs 8 kWh
        charged = S.Box(0, 3) & S.Affine(np.ones((1, HOURS)), [8.0])
        return [
            jd.Agent(F.SquaredDistance(np.full(HOURS, 2.0), weight=3.0)),
            jd.Agent(F.SquaredDistance(np.zeros(HOURS), weight=0.2), charged),
        ]
    return [jd.Agent(F.SquaredDistance(1.2 * evening), S.Box(0.5, 4))]


def take_part() -> None:
    jax.config.update("jax_enable_x64", True)
    household, feeder = jax.process_index(), jd.coupling.Budget(upper=LIMIT)
    solution = jd.solve(jd.Problem.from_local_agents(devices(household), coupling=feeder))
    assert solution.status == jd.Status.CONVERGED
    assert solution.violation < 1e-5
    use = np.sum(solution.local_x, 0)
    print(f"household {household} takes {use.round(2)} and pays {solution.prices @ use:.2f}")


def start_all() -> None:
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    commands = ([sys.executable, sys.argv[0], "--join", address, str(k)] for k in range(3))
    processes = [subprocess.Popen(x, stdout=subprocess.PIPE, text=True) for x in commands]
    for process in processes:
        print(*re.findall("household.*", process.communicate()[0]))  # Gloo writes there too
    assert not any(process.returncode for process in processes)


if "SLURM_PROCID" in os.environ:
    jax.distributed.initialize()
    take_part()
elif sys.argv[1:2] == ["--join"]:
    jax.distributed.initialize(
        sys.argv[2],
        num_processes=3,
        process_id=int(sys.argv[3]),
        cluster_detection_method="deactivate",
        coordinator_bind_address=sys.argv[2],
    )
    take_part()
else:
    start_all()
