"""Reading sizes and precision off the terms of a problem."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxdpm._numerics.arrays import is_float
from jaxdpm._terms.base import Function, Set, Term
from jaxdpm._terms.structure import Structure

_AXES = {"m": "agents", "n": "variables", "k": "rows"}


def agreed_length(axis: str, claims: Iterable[tuple[str, int, str]]) -> int | None:
    """The length that every field agrees on, if any has this axis."""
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


def precision_of(tree: Any, structure: Structure | None = None) -> Any:
    """Arrays decide; without any, the variable's example does, and then the scalars."""
    floats = [leaf for leaf in jax.tree.leaves(tree) if is_float(leaf) and hasattr(leaf, "dtype")]
    dtypes = [leaf.dtype for leaf in floats if leaf.ndim] or list(getattr(structure, "dtypes", ()))
    dtypes = dtypes or [leaf.dtype for leaf in floats]
    widest = np.float64 if not dtypes or np.float64 in dtypes else np.float32
    return jax.dtypes.canonicalize_dtype(widest)


def terms_of(objective: Any, constraint: Any) -> tuple[Term, ...]:
    if not isinstance(objective, Function | None):
        raise ValueError(f"objective must come from jaxdpm.functions, not {type(objective)}")
    if not isinstance(constraint, Set | None):
        raise ValueError(f"constraint must come from jaxdpm.sets, not {type(constraint)}")
    return tuple(part for term in (objective, constraint) if term for part in term.parts())
