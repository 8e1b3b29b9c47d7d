"""Deals a data set's rows out among the agents."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdpm._numerics.inputs import as_numbers, is_scipy_sparse
from jaxdpm._numerics.sparse import MANY_COLUMNS


def _sliceable(array: Any) -> Any:
    wide = is_scipy_sparse(array) and array.ndim == 2 and array.shape[1] > MANY_COLUMNS
    return array.tocsr() if wide else as_numbers(array)


def split_rows(
    agents: int | Sequence[int],
    *arrays: Any,
    labels: Any = None,
    concentration: float = 0.5,
    seed: int = 0,
) -> list[tuple[Any, ...]]:
    """Deal out the rows of `arrays` in order; returns one tuple of pieces per agent.

    `agents` is how many share them as evenly as possible, or the number of rows of each.

    With `labels`, one for each row, the rows of each label are instead dealt at random, in shares
    drawn from a Dirichlet distribution. The smaller its `concentration`, the more the agents
    differ. Every agent gets at least one row.

    Example:
        ```python
        a, b = np.ones((10, 3)), np.arange(10)
        assert [len(targets) for rows, targets in jd.split_rows(3, a, b)] == [4, 3, 3]
        ```
    """
    arrays = tuple(map(_sliceable, arrays))
    counts = {np.shape(array)[:1] for array in arrays}
    if len(counts) != 1 or counts == {()}:
        raise ValueError(
            f"the arrays need equal numbers of rows, not {list(map(np.shape, arrays))}"
        )
    rows, sizes = arrays[0].shape[0], np.asarray(agents)
    if sizes.dtype.kind in "iu" and sizes.ndim == 0 and 1 <= sizes <= rows:
        sizes = rows // sizes + (np.arange(int(sizes)) < rows % sizes)
    if sizes.dtype.kind not in "iu" or sizes.ndim != 1 or sizes.sum() != rows or sizes.min() < 1:
        raise ValueError(f"agents={agents} cannot share {rows} rows, each getting at least one")
    if labels is not None:
        if np.shape(labels) != (rows,) or np.ndim(agents):
            raise ValueError(f"labels needs one entry for each of {rows} rows, and agents a count")
        shares = _skewed(labels, len(sizes), concentration, seed)
        return [tuple(a[own] for a in arrays) for own in shares]
    ends = np.cumsum(sizes)
    return [
        tuple(a[end - size : end] for a in arrays) for size, end in zip(sizes, ends, strict=True)
    ]


def _skewed(labels: Any, m: int, concentration: float, seed: int) -> list[np.ndarray]:
    """Returns each agent's rows."""
    if not 0 < concentration < np.inf:
        raise ValueError(f"concentration must be positive and finite, not {concentration!r}")
    random, owners = np.random.default_rng(seed), np.zeros(len(labels), int)
    classes = np.unique(labels, return_inverse=True)[1]
    for rows in (np.flatnonzero(classes == label) for label in range(classes.max() + 1)):
        owners[rows] = random.choice(m, len(rows), p=random.dirichlet([concentration] * m))
    for agent in np.setdiff1d(np.arange(m), owners):  # it takes a row from whoever has most
        owners[np.argmax(owners == np.bincount(owners).argmax())] = agent
    return [np.flatnonzero(owners == agent) for agent in range(m)]
