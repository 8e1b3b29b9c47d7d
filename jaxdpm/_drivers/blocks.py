"""Runs all jobs, storing them in blocks, and shares them out between hosts that agree."""

import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxdpm._drivers.sweeps.recognition import AMONG_HOSTS, is_alike, portable
from jaxdpm._drivers.sweeps.store import Store
from jaxdpm._drivers.workers.execute import Executor
from jaxdpm._processes.collective import wait_for


def refuse_unlike(description: dict[str, Any]) -> None:
    """Raises in every process, unless all describe the first one's sweep to within rounding."""
    wait_for()
    text = np.frombuffer(json.dumps(portable(description, for_hosts=True)).encode(), np.uint8)
    length = int(multihost_utils.broadcast_one_to_all(np.int32(len(text))))
    first = np.asarray(multihost_utils.broadcast_one_to_all(np.resize(text, length)), np.uint8)
    theirs, own = json.loads(first.tobytes()), json.loads(text.tobytes())
    keys = [k for k in theirs | own if not is_alike(theirs.get(k), own.get(k), AMONG_HOSTS)]
    if (unlike := np.flatnonzero(multihost_utils.process_allgather(np.int32(len(keys))))).size:
        here = f", here in {', '.join(keys[:4])}" if keys else ""
        raise ValueError(
            f"the hosts were given different sweeps: processes {unlike.tolist()} differ from "
            f"process 0{here}"
        )


_MOST_EXCHANGES = 16  # how often hosts pool their results in the course of a run
_LEAST_FILLS = 2  # of a host's lanes between exchanges, before each of which they run empty


def block_size(total: int) -> int:
    return int(np.clip(total // 64, 1, 4096))


def run_all(
    executor: Executor, advance: Callable[[int], None], store: Store | None = None, first: int = 0
) -> int:
    """Fills `executor.results` on every host. Only the first host has a store.

    Returns the number of blocks, which the store knows by the numbers from `first` on.
    """
    total = executor.jobs.total
    size = store.block_size if store else block_size(total)
    if jax.process_count() > 1:
        wait_for()
        size = int(multihost_utils.broadcast_one_to_all(np.int32(size)))
    blocks = [range(start, min(start + size, total)) for start in range(0, total, size)]
    missing = np.array([len(block) for block in blocks])

    def rows(block: int) -> Any:
        return jax.tree.map(lambda x: x[blocks[block].start : blocks[block].stop], executor.results)

    def finished(numbers: np.ndarray) -> None:
        touched, counts = np.unique(numbers // size, return_counts=True)
        missing[touched] -= counts
        for block in touched[missing[touched] == 0] if store else ():
            store.save_block(first + block, rows(block))  # type: ignore[union-attr]
        advance(len(numbers))

    for block, numbers in enumerate(blocks if store else ()):
        if store.load_block(first + block, rows(block)):  # type: ignore[union-attr]
            missing[block] = 0
            advance(len(numbers))
    if jax.process_count() == 1:
        executor.run(np.flatnonzero(np.repeat(missing > 0, size)[:total]), finished)
    else:
        _run_across_hosts(executor, np.repeat(missing > 0, size)[:total], finished)
    return len(blocks)


def _run_across_hosts(
    executor: Executor, missing: np.ndarray, finished: Callable[[np.ndarray], None]
) -> None:
    """`missing` says, on the first host, which jobs are still to be run."""
    hosts, me = jax.process_count(), jax.process_index()
    missing = np.asarray(multihost_utils.broadcast_one_to_all(missing))
    if not missing.all():
        executor.write(slice(None), multihost_utils.broadcast_one_to_all(executor.results))
    if not len(todo := np.flatnonzero(missing)):
        return
    lanes = int(np.sum(multihost_utils.process_allgather(np.int32(executor.lanes(hosts)))))
    exchanges = int(np.clip(len(todo) // (_LEAST_FILLS * lanes), 1, _MOST_EXCHANGES))
    for part in np.array_split(todo, exchanges):
        shares = [part[host::hosts] for host in range(hosts)]
        executor.run(shares[me], lambda numbers: None)
        padded = np.resize(shares[me], -(-len(todo) // (exchanges * hosts)))  # one compilation
        wait_for()
        gathered = multihost_utils.process_allgather(
            jax.tree.map(lambda x, rows=padded: x[rows], executor.results)
        )
        for host, theirs in enumerate(shares):
            executor.write(
                theirs, jax.tree.map(lambda x, h=host, t=theirs: x[h, : len(t)], gathered)
            )
        finished(part)
