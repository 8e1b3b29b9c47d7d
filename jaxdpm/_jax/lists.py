"""Flat lists of a traced program's inputs."""

from collections.abc import Sequence
from typing import Any


def put_at(values: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    """`values`, with the `new` ones at those `places`."""
    given = dict(zip(places, new, strict=True))
    return [given.get(i, value) for i, value in enumerate(values)]
