"""Lays rows out in equal runs on the devices of a mesh, and moves them between devices."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxdpm._numerics.arrays import Numbers
from jaxdpm._problem.agents import Kind
from jaxdpm._terms.algebra import Composed
from jaxdpm._terms.base import Term
from jaxdpm._terms.user_code import UserTerm

AXIS = "agents"
BY_AGENT = PartitionSpec(AXIS)
NO_ROW = -1


def run_length(rows: int, mesh: Mesh) -> int:
    """Returns the rows on a device as XLA splits them: the last devices may hold fewer."""
    return -(-rows // mesh.size)


def in_runs(values: np.ndarray, mesh: Mesh) -> list[np.ndarray]:
    return np.split(values, run_length(len(values), mesh) * np.arange(1, mesh.size))


def padded(pieces: Sequence[np.ndarray]) -> np.ndarray:
    """Joins the pieces end to end, with zeros to make them equally long."""
    longest = max(1, *map(len, pieces))
    return np.concatenate(
        [np.pad(p, [(0, longest - len(p))] + [(0, 0)] * (p.ndim - 1)) for p in pieces]
    )


def passed(rows: Array, shift: int, devices: int) -> Array:
    return lax.ppermute(rows, AXIS, [(d, (d + shift) % devices) for d in range(devices)])


class Lookup(eqx.Module):
    """This is `x[wanted]`, in which a device is sent only the rows that it wants, and each once."""

    places: Numbers  # among the device's own rows, followed by those received for each shift
    sent: tuple[Numbers, ...]  # for each shift, the rows that a device sends that far back
    shifts: tuple[int, ...] = eqx.field(static=True)
    mesh: Mesh = eqx.field(static=True)

    @classmethod
    def of(cls, wanted: Sequence[np.ndarray], length: int, mesh: Mesh) -> "Lookup":
        """`wanted` has each device's indices into `length` rows. For NO_ROW any row will do."""
        devices, run = mesh.size, run_length(length, mesh)
        places = [np.where(own == NO_ROW, 0, own % run).astype(np.int32) for own in wanted]
        sent, shifts, offset = [], [], run
        for shift in range(1, devices):
            remote = [own // run == (d + shift) % devices for d, own in enumerate(wanted)]
            if not any(map(np.any, remote)):
                continue
            rows = [np.unique(own[far]) for own, far in zip(places, remote, strict=True)]
            for own, far, theirs in zip(places, remote, rows, strict=True):
                own[far] = offset + np.searchsorted(theirs, own[far])
            sent.append(padded(rows[-shift:] + rows[:-shift]))
            shifts.append(shift)
            offset += len(sent[-1]) // devices
        return cls(padded(places), tuple(sent), tuple(shifts), mesh)

    def __call__(self, x: Array) -> Array:
        def local(rows: Array, places: Array, sent: Any) -> Array:
            pairs = zip(sent, self.shifts, strict=True)
            received = [passed(rows[which], -shift, self.mesh.size) for which, shift in pairs]
            return jnp.concatenate([rows, *received])[places]

        x = jnp.pad(x, [(0, -len(x) % self.mesh.size)] + [(0, 0)] * (x.ndim - 1))
        mapped = jax.shard_map(local, mesh=self.mesh, in_specs=BY_AGENT, out_specs=BY_AGENT)
        return mapped(x, self.places, self.sent)


class Route(eqx.Module):
    """Leads between the agents' points and one kind's data, which is spread evenly over the
    devices.

    The points travel and the data stays, since an agent's data is the larger.
    """

    there: Lookup
    back: Lookup
    is_member: Numbers

    @classmethod
    def of(cls, members: np.ndarray, m: int, mesh: Mesh) -> "Route":
        places = np.full(m, NO_ROW)
        places[members] = np.arange(len(members))
        there = Lookup.of(in_runs(members, mesh), m, mesh)
        return cls(there, Lookup.of(in_runs(places, mesh), len(members), mesh), places != NO_ROW)

    def written(self, own: Array, whole: Array | int) -> Array:
        """Returns `whole`, with the members' rows replaced by `own`."""
        rows = self.back(own)[: len(self.is_member)]
        mask = self.is_member.reshape(-1, *[1] * (rows.ndim - 1))
        return jnp.where(mask, rows, jnp.asarray(whole, rows.dtype))


def map_agent_rows(change: Callable[[Any], Any], term: Term) -> Term:
    """Changes each array of the term that has an agent axis."""
    if isinstance(term, UserTerm):
        return term.map_data(lambda leaf: change(leaf) if np.ndim(leaf) else leaf)
    if isinstance(term, Composed):
        term = term.map_inner(lambda inner: map_agent_rows(change, inner))
    return term.map_fields(lambda axes, x: jax.tree.map(change, x) if np.ndim(x) > len(axes) else x)


class Shares(eqx.Module):
    """Marks data that is padded to divide among the devices, as the arguments of `jit` must.

    Inside, XLA can split rows unevenly, so the padding is cut off and never meets a sum.
    """

    routes: tuple[Route, ...]  # for each kind of agent, if there are several
    rows: int = eqx.field(static=True)  # of the padded data, if there is one kind

    def unpadded(self, kinds: list[Kind]) -> list[Kind]:
        def cut(kind: Kind, route: Route | None) -> Kind:
            terms = (map_agent_rows(lambda x: x[: kind.size], term) for term in kind.terms)
            return kind._replace(terms=tuple(terms), route=route)

        routes: Any = self.routes if len(kinds) > 1 else [None]
        return list(map(cut, kinds, routes))
