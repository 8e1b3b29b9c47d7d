"""Knows each agent's own variables, and finds the links between those that share a name."""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._network.graphs import Graph, Network
from jaxdpm._network.spectrum import pieces_of, spectrum
from jaxdpm._numerics.arrays import is_concrete

_LARGEST_CLIQUE = 16  # holders of one variable. Joining more in pairs would not scale


@dataclasses.dataclass(frozen=True)
class Names:
    """Each agent has a row, as long as its variable. None is an entry that has no name."""

    rows: tuple[tuple[Any, ...], ...]

    are_arrays: ClassVar[bool] = False  # whether a name stands for several entries

    @classmethod
    def of(cls, rows: Any) -> "Names":
        rows = rows.to_numpy() if hasattr(rows, "to_numpy") else rows
        rows = rows.tolist() if hasattr(rows, "tolist") else rows
        lists = [row.tolist() if hasattr(row, "tolist") else row for row in rows]
        for i, row in enumerate(lists):
            if isinstance(row, str) or not isinstance(row, Sequence) or not row:
                raise ValueError(f"the names of agent {i} must be a list, not {row!r:.60}")
            named = [name for name in row if name is not None]
            if not all(isinstance(name, Hashable) and name == name for name in named):  # noqa: PLR0124
                raise ValueError(f"the names of agent {i} must be texts or numbers: {row!r:.60}")
            if len(set(named)) < len(named):
                twice = next(name for name in named if named.count(name) > 1)
                raise ValueError(f"agent {i} has two variables named {twice!r}")
        names = cls(tuple(map(tuple, lists)))
        try:
            sorted(names.holders)  # JAX sorts the keys of a dict
        except TypeError:
            raise ValueError("the variables' names must be of one type, such as text") from None
        return names

    @functools.cached_property
    def holders(self) -> dict[Any, dict[int, int]]:
        """For each name, its place in each agent that holds it."""
        found: dict[Any, dict[int, int]] = {}
        for i, row in enumerate(self.rows):
            for j, name in enumerate(row):
                if name is not None:
                    found.setdefault(name, {})[i] = j
        return found

    @property
    def width(self) -> int:
        return max(map(len, self.rows))

    @property
    def are_shared(self) -> bool:
        return any(len(agents) > 1 for agents in self.holders.values())

    def exist(self) -> np.ndarray:
        """Returns which of the (m, n) entries are variables, and not padding."""
        return np.arange(self.width) < np.array(list(map(len, self.rows)))[:, None]

    def variables(self) -> np.ndarray:
        """Returns for each of the (m, n) entries the place of the first that has its name."""
        places = np.arange(len(self.rows) * self.width, dtype=np.int32).reshape(-1, self.width)
        for agents in self.holders.values():
            places[list(agents), list(agents.values())] = places[next(iter(agents.items()))]
        return places

    def network(self) -> Network:
        """Joins agents that share. Groups that share nothing are joined too, by idle edges."""
        m, joined = len(self.rows), set[tuple[int, int]]()
        for agents in map(list, self.holders.values()):
            if len(agents) <= _LARGEST_CLIQUE:
                joined.update(itertools.combinations(agents, 2))
            else:
                for hop in 2 ** np.arange(int(np.log2(len(agents)))):
                    joined.update(map(tuple, np.sort([agents, np.roll(agents, hop)], 0).T.tolist()))  # type: ignore[arg-type]
        pairs = np.array(sorted(joined), np.int32).reshape(-1, 2)
        firsts = np.unique(pieces_of(m, pairs)[1], return_index=True)[1]
        pairs = np.r_[pairs, np.c_[firsts[:-1], firsts[1:]]].astype(np.int32)
        weights = np.ones(len(pairs))
        return Graph.of(m, spectrum(m, pairs, weights), pairs, weights)

    def links(self, network: Network) -> tuple[np.ndarray, np.ndarray]:
        """Returns the flat places of the shared entries, (2, edges, k), and which are used."""
        if not is_concrete(edges := network.edges):
            raise ValueError("shared variables need a network whose edges are known before tracing")
        weights = network.weights if is_concrete(network.weights) else np.ones(len(edges))
        n, found = self.width, list[list[tuple[int, int]]]()
        for (i, j), weight in zip(np.asarray(edges).tolist(), np.asarray(weights), strict=True):
            common = [name for name in self.rows[i] if j in self.holders.get(name, ())]
            own = [(i * n + self.holders[x][i], j * n + self.holders[x][j]) for x in common]
            found.append(own if i != j and weight > 0 else [])
        counts = np.array(list(map(len, found)))
        used = np.arange(max(counts.max(), 1)) < counts[:, None]
        pairs = np.array(list(itertools.chain(*found)), np.int32).reshape(-1, 2)
        self._check_joined(pieces_of(len(self.rows) * n, pairs)[1].reshape(-1, n))
        places = np.zeros((2, *used.shape), np.int32)
        places[:, used] = pairs.T
        return places, used

    def _check_joined(self, piece: np.ndarray) -> None:
        for name, agents in self.holders.items():
            first, *others = agents.items()
            for other in (other for other in others if piece[other] != piece[first]):
                raise ValueError(
                    f"agents {first[0]} and {other[0]} both hold the variable {name!r}, but the "
                    "network does not join them, directly or through others that hold it"
                )

    def padded(self, what: str, points: Sequence[Any]) -> Any:
        """Returns (m, n) from a list like `Solution.x`, or from a dict like `Solution.mean`."""
        points = [points] * len(self.rows) if isinstance(points, Mapping) else points
        if len(points) != len(self.rows):
            raise ValueError(f"{what} has {len(points)} entries, for {len(self.rows)} agents")
        xp, rows = np if is_concrete(points) else jnp, []
        for i, (names, point) in enumerate(zip(self.rows, points, strict=True)):
            if isinstance(point, Mapping):
                for name in (name for name in names if name not in point):
                    raise ValueError(f"{what} lacks the variable {name!r} of agent {i}")
                point = [point[name] for name in names]
            if (row := xp.asarray(point, float)).shape not in ((len(names),), (self.width,)):
                raise ValueError(f"{what} has shape {row.shape} for agent {i}, of {len(names)}")
            rows.append(xp.pad(row, (0, self.width - len(row))))
        return xp.stack(rows)

    def by_agent(self, x: Any) -> list[Any]:
        """Returns a dict for each agent that names all its variables, and else its array."""
        x = np.asarray(x) if is_concrete(x) else x
        return [
            x[..., i, : len(row)]
            if None in row
            else dict(zip(row, _columns(x[..., i, :]), strict=False))
            for i, row in enumerate(self.rows)
        ]

    def by_name(self, x: Any) -> dict[Any, Any]:
        """Returns each variable's mean over the agents that hold it."""
        counts = np.array(list(map(len, self.holders.values())))
        agents, places = np.array([p for own in self.holders.values() for p in own.items()]).T
        if is_concrete(x):
            sums = np.add.reduceat(
                np.asarray(x)[..., agents, places], np.cumsum(counts) - counts, -1
            )
        else:
            numbers = np.repeat(np.arange(len(counts)), counts)
            sums = jax.ops.segment_sum(x[agents, places], numbers, len(counts))  # type: ignore[assignment]
        return dict(zip(self.holders, _columns(sums / counts.astype(x.dtype)), strict=True))


def _columns(x: Any) -> Any:
    """On the host, since thousands of small arrays would be slow to make on a device."""
    return np.moveaxis(x, -1, 0) if isinstance(x, np.ndarray) else jnp.unstack(x, axis=-1)
