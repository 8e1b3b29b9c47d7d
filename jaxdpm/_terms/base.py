"""Defines what functions and sets have in common: the agent axis, checks, and a prox."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdpm._numerics.arrays import Faults, Scalar, Vector, cast, polar
from jaxdpm._numerics.inputs import as_matrix, as_numbers
from jaxdpm._numerics.sparse import Sparse, entries
from jaxdpm._terms.pieces import Piece, PieceForm
from jaxdpm._terms.structure import NEEDS_LIKE, Structure, Unflattened, as_point, not_flat

Prox = Callable[[Array, Array], Array]


def data(axes: str, *, unbounded: bool = False, sparse: bool = False, **options: Any) -> Any:
    """Declares a numeric field by one agent's axes: `n` counts variables and `k` rows."""
    metadata = {"axes": axes, "unbounded": unbounded}
    converter = as_point if axes == "n" else as_matrix if sparse else as_numbers
    return eqx.field(converter=converter, metadata=metadata, **options)


def weights(axes: str) -> Any:
    """Declares a field `weights`, where None stands for ones."""
    return data(axes, default=None, kw_only=True)


def weighted(values: Any, by: Any) -> Any:
    return values if by is None else by * values


def far_distance(d: Array) -> float:
    """Returns a distance beyond any data, whose square does not yet overflow."""
    return float(jnp.finfo(d.dtype).max) ** 0.5 / 1e3


class Term(eqx.Module):
    """This is a function or a set. Methods that take a point see the data of one agent.

    The flags say what a term can do; `prox.plan` combines terms by them alone.
    """

    has_prox: ClassVar[bool] = True  # `prox` is exact
    separable: ClassVar[bool] = False  # acts on each coordinate alone
    smooth: ClassVar[bool] = False  # has `lipschitz`, and a gradient that it bounds
    by_rows: ClassVar[bool] = False  # a sum over the rows of its matrix `a`
    isotropic: ClassVar[bool] = False  # has `absorb`
    searchable: ClassVar[bool] = False  # has `search`
    joins_separable: ClassVar[bool] = False  # has `search`, for a separable prox alone
    fits_planes: ClassVar[bool] = False  # has `prox_on_plane`
    anisotropic: ClassVar[bool] = False  # a function that may weigh one variable far above another
    bounded_slope: ClassVar[bool] = False  # pulls toward its anchor no harder from afar
    has_costs: ClassVar[bool] = False  # has `costs` and `discounted`
    has_domain: ClassVar[bool] = False  # a function that may have no value at some points
    steep: ClassVar[bool] = False  # its curvature has no bound at the edge of its domain, a cone
    is_barrier: ClassVar[bool] = False  # infinite outside an open cone; has `balancing`
    may_be_empty: ClassVar[bool] = False  # in a way that `faults` cannot see
    factorizes: ClassVar[bool] = False  # in `prepare`, for its prox alone
    pads: ClassVar[bool] = True  # further rows of zeros change nothing
    pads_variables: ClassVar[bool] = True  # nor do further variables, whose data is zeros
    # Of a term that is the outer part of a `Piece`:
    form: ClassVar[PieceForm] = "prox"
    typical_curvature: ClassVar[Any] = None  # of a loss whose rows have natural units
    piecewise: ClassVar[bool] = False  # separable, and made of linear and quadratic parts
    is_equation: ClassVar[bool] = False  # a box whose two bounds are one array
    strictly_convex: ClassVar[bool] = False  # a set whose boundary holds no line segment
    couples_coordinates: ClassVar[bool] = (
        False  # its prox rounds every entry at the size of the largest
    )
    may_be_unbounded: ClassVar[bool] = False  # it may keep falling along a ray

    @property
    def name(self) -> str:
        return type(self).__name__

    def parts(self) -> tuple["Term", ...]:
        return (self,)

    def map_parts(self, change: Callable[[Any], Any]) -> Self:
        return change(self)

    def fields(self) -> Iterator[tuple[str, str, Any]]:
        """Yields the name, the axes and the value of each numeric field."""
        for field in dataclasses.fields(self):
            if "axes" in field.metadata and getattr(self, field.name) is not None:
                yield field.name, field.metadata["axes"], getattr(self, field.name)

    def map_fields(self, change: Callable[[str, Any], Any]) -> Self:
        """Replaces each numeric field by `change(axes, value)`."""
        changed = {name: change(axes, value) for name, axes, value in self.fields()}
        return dataclasses.replace(self, **changed)

    def sizes(self) -> Iterator[tuple[str, int, str]]:
        """Yields each (axis, length, field) that the data fixes; `m` is the agent axis."""
        for name, axes, value in self.fields():
            shape, where = np.shape(value), f"{self.name}.{name}"
            if isinstance(value, Unflattened):
                raise not_flat(where)
            if not shape and len(axes) < 2:
                continue
            if len(shape) not in (len(axes), len(axes) + 1):
                raise ValueError(
                    f"{where} has shape {shape}; expected ({', '.join(axes)}) for all agents "
                    f"alike, or ({', '.join('m' + axes)}) for one each"
                    + f"; {NEEDS_LIKE}"
                    * (axes == "n")
                )
            for axis, length in zip(("m" + axes)[-len(shape) :], shape, strict=True):
                yield axis, length, where

    @property
    def per_agent(self) -> bool:
        return any(axis == "m" for axis, _, _ in self.sizes())

    def flattened(self, structure: Structure | None) -> Self:
        """Returns it as a term of the flat vector, for a variable that has this structure."""
        self._warn_of_columns(structure)
        points = {
            name: structure.flatten(f"{self.name}.{name}", structure.unstacked(value), is_data=True)
            for name, axes, value in self.fields()
            if structure and axes == "n"
        }
        return dataclasses.replace(self, **points) if points else self

    def _warn_of_columns(self, structure: Structure | None) -> None:
        for name, axes, _ in self.fields():
            if structure and axes != "n" and axes.endswith("n"):
                structure.warn_of_order(f"{self.name}.{name}")

    def of_rows(self, rows: int) -> Self:
        """Returns it as the outer part of `of`, whose matrix has so many rows."""
        return self

    def for_all_agents(self) -> Self:
        """It is called once it is known that a leading axis would count the agents."""
        return self

    def agent_axes(self) -> Any:
        """Returns the axes for `vmap`, once the term is `expanded` to an agent axis."""
        return 0

    def with_dtype(self, dtype: Any) -> Self:
        return self.map_fields(lambda _, value: cast(value, dtype))

    def with_dimension(self, n: int, dtype: Any) -> Self:
        """This is a chance to look at user code once the shape of a point is known."""
        return self

    def frozen(self, n: int, dtype: Any, read_again: bool) -> Self:
        """Returns the term with any user code replaced by its traced program."""
        return self

    def guarded(self) -> Self:
        """Returns the term as the stopping test differentiates it."""
        return self

    def checked(self) -> Self:
        """Returns the term as a derivative of the solution takes it."""
        return self

    def expanded(self, lead: tuple[int, ...], n: int, xp: Any = jnp, rows: int = 0) -> Self:
        """Broadcasts each field to `lead` plus its own axes, padding up to `rows` with zeros.

        A zero row changes nothing, so it also stands in for a block of no rows.
        """
        lengths = {axis: length for axis, length, _ in self.sizes()} | {"n": n}
        rows = rows or int(lengths.get("k") == 0)

        def expand(axes: str, value: Any) -> Any:
            if isinstance(value, Sparse):
                return value.expanded((*lead, rows or lengths["k"], n), xp)
            value = xp.broadcast_to(value, lead + tuple(lengths[axis] for axis in axes))
            if not rows or "k" not in axes:
                return value
            extra = [(0, rows - lengths["k"] if axis == "k" else 0) for axis in axes]
            return xp.pad(value, [(0, 0)] * len(lead) + extra)

        return self.map_fields(expand)

    def faults(self, xp: Any) -> Faults:
        """Yields what is wrong, on data expanded to a leading agent axis."""
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is None and field.default is not None and "axes" in field.metadata:
                raise ValueError(f"{self.name}.{field.name} must hold numbers, not None")
            if field.name == "weights" and value is not None:
                yield value < 0, "weights holds a negative number, so the function is not convex"
            if field.metadata.get("unbounded"):
                yield xp.isnan(value), f"{field.name} holds NaN"
            elif "axes" in field.metadata and value is not None:
                yield ~xp.isfinite(entries(value)), f"{field.name} holds NaN or infinity"

    def prepare(self) -> "Term":
        """Returns the term as steps use it, with its once-per-solve work done."""
        return self

    def anchor(self) -> Array | None:
        """Returns a point typical of this data, if it suggests one."""
        return None

    def balancing(self, x: Vector, gradient: Vector) -> Vector:
        """Returns x, moved into the domain to where its own gradient about cancels this one."""
        raise NotImplementedError

    def prox(self, v: Vector, t: Scalar) -> Vector:
        """Returns the minimizer of t * term(x) + |x - v|^2 / 2."""
        raise NotImplementedError

    def absorb(self, v: Array, t: Array) -> tuple[Array, Array]:
        """Returns the (v, t) at which the prox of the other terms equals the prox of the sum."""
        raise NotImplementedError

    def prox_on_plane(self, a: Array, b: Array, v: Array, t: Array) -> Array:
        """Returns `prox` among the points with a . x = b, where `a` has length 1 or is zero."""
        raise NotImplementedError

    def restricted(self, term: "Term", v: Array, t: Array) -> Array:
        """Works as `search`, for the prox of one term, which a set may know a shorter way to."""
        return self.search(term.prox, v, t)

    def search(self, prox: Prox, v: Array, t: Array) -> Array:
        """Returns the prox of this term plus the one with `prox`. A set searches its multiplier."""
        raise NotImplementedError

    def lipschitz(self, x: Vector) -> Scalar:
        """Returns the Lipschitz constant of the gradient; an estimate at `x` if none is known."""
        raise NotImplementedError

    def as_piece(self) -> Piece:
        """Returns the prepared term as one piece, which the inner solver of a prox takes."""
        return Piece(self) if self.has_prox else self.pieces(0)[0]

    def pieces(self, n: int) -> tuple[Piece, ...]:
        """Returns the term, as it was written, as a sum of simple parts."""
        return (Piece(self),)

    def tied(self, values: Array) -> Array:
        """Returns a value for each entry, or their mean if the prox takes one step for all."""
        return values if self.separable or self.form == "smooth" else jnp.mean(values)

    def coupled_length(self, values: Array) -> Array:
        """Returns the norm of the entries whose rounding reaches each one, if it couples them."""
        return polar(values)[0]

    def full_normals(self, z: Array) -> Array | bool:
        """Returns the rows in which a set's normal at z is known not to be 0, however small."""
        return False

    def costs(self) -> Vector:
        """Returns the c of the function's linear part c . x."""
        raise NotImplementedError

    def discounted(self, factors: Vector) -> Self:
        """Returns the function with its `costs` times the factors."""
        raise NotImplementedError

    def recession(self, d: Array, slack: float) -> Array:
        """Returns the slope far out along `d`, whose largest entry is about 1; infinite if it has
        no end.

        A sum within `slack` of the sizes of its terms counts as 0.
        """
        raise NotImplementedError


def map_terms(change: Any, tree: Any) -> Any:
    """Changes each part of every term in the tree."""
    return jax.tree.map(
        lambda x: x.map_parts(change) if isinstance(x, Term) else x,
        tree,
        is_leaf=lambda x: isinstance(x, Term),
    )


_AXES = {"m": "agents", "n": "variables", "k": "rows"}


def agreed_length(axis: str, claims: Iterable[tuple[str, int, str]]) -> int | None:
    """Returns the length that every field agrees on, if any has this axis."""
    known: tuple[int, str] | None = None
    for name, length, where in claims:
        if name != axis:
            continue
        if length < 1 and axis != "k":
            raise ValueError(f"{where} has no {_AXES[axis]}")
        if known and known[0] != length:
            raise ValueError(
                f"shapes disagree: {known[1]} has {known[0]} {_AXES[axis]}, "
                f"but {where} has {length}"
            )
        known = known or (length, where)
    return known[0] if known else None
