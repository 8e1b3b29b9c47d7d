"""Runs jobs in blocks: the unit that is stored, resumed, and shared out between hosts."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxdpm._drivers.execute import Executor
from jaxdpm._drivers.store import Store

_EXCHANGES = 16  # how often hosts pool their results in the course of a run


def block_size(total: int) -> int:
    return int(np.clip(total // 64, 1, 4096))


def run_all(
    executor: Executor, advance: Callable[[int], None], store: Store | None = None, first: int = 0
) -> int:
    """Fill `executor.results` on every host. Only the first host has a store.

    Returns the number of blocks, which the store knows by the numbers from `first` on.
    """
    total = executor.jobs.total
    size = store.block_size if store else block_size(total)
    if jax.process_count() > 1:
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
        executor.run([blocks[block] for block in np.flatnonzero(missing)], finished)
    else:
        _run_across_hosts(executor, blocks, missing > 0, finished)
    return len(blocks)


def _run_across_hosts(
    executor: Executor,
    blocks: list[range],
    missing: np.ndarray,
    finished: Callable[[np.ndarray], None],
) -> None:
    hosts, me = jax.process_count(), jax.process_index()
    missing = np.asarray(multihost_utils.broadcast_one_to_all(missing))
    if not missing.all():
        executor.write(slice(None), multihost_utils.broadcast_one_to_all(executor.results))
    todo = [blocks[block] for block in np.flatnonzero(missing)]
    each = -(-len(blocks) // (hosts * _EXCHANGES))
    for start in range(0, len(todo), hosts * each):
        shares = [todo[start : start + hosts * each][host::hosts] for host in range(hosts)]
        executor.run(shares[me], lambda numbers: None)
        numbers = [np.array([i for block in share for i in block], int) for share in shares]
        padded = np.resize(numbers[me], each * len(blocks[0]))  # one shape, one compilation
        mine = jax.tree.map(lambda x, rows=padded: x[rows], executor.results)
        gathered = multihost_utils.process_allgather(mine)
        for host, theirs in enumerate(numbers):
            executor.write(
                theirs, jax.tree.map(lambda x, h=host, t=theirs: x[h, : len(t)], gathered)
            )
            finished(theirs)
