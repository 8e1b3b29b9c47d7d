"""Compares two descriptions of a sweep: a stored one with a new call's, or two hosts'."""

import hashlib
import itertools
import re
from typing import Any, NamedTuple

import numpy as np

_MOST_TRIED = 200_000  # arrays, which takes a second, and covers four changed values among 16
# These keys stand for options that a sweep of an earlier release may lack, and then did not use.
_OPTIONS = re.compile(r"(target_error|max_rounds|\.tied)$|^entry\.|^(part\.\d+\.)?channel\.\d+\.")


class Rounding(NamedTuple):
    """Holds the relative differences that count as none."""

    numbers: float
    code: float  # in the values of a user's function


# NumPy's geometric grids differ by the first among processors. A function may be in float32, and
# another release of JAX may compute it in another way.
_SINCE_STORED = Rounding(1e-14, 1e-4)
# Hosts may compute their data in float32. This allows for a hundred rounding errors there.
AMONG_HOSTS = Rounding(1e-5, 1e-5)


class Digest(str):
    """This is an array's shape and hash. A setting is an array that is swept."""

    values: np.ndarray
    is_setting: bool

    @classmethod
    def of(cls, array: Any, is_setting: bool = False) -> "Digest":
        values = np.ascontiguousarray(array, "<f8")
        digest = hashlib.sha256(values.tobytes()).hexdigest()
        made = cls(f"{'x'.join(map(str, array.shape))} values, sha256 {digest[:24]}")
        made.values, made.is_setting = values, is_setting
        return made

    def roughly(self) -> dict[str, Any]:
        """Returns its products with fixed vectors, which serve where the last digits may differ."""
        values = np.nan_to_num(self.values.ravel(), posinf=1, neginf=-1)
        rounding = (_SINCE_STORED if self.is_setting else AMONG_HOSTS).numbers
        if self.is_setting:  # signed logarithms, so that the least counts as much as the largest
            values = np.arcsinh(np.longdouble(1e150) * values).astype(float)
        size, places = float(np.linalg.norm(values)), np.arange(values.size)
        near = [size, *(float(values @ np.cos(k * places)) for k in (1, 2**0.5))]
        return {"shape": self.split()[0], "near": near, "within": rounding * size}

    def is_next_to(self, hashed: str) -> bool:
        """Tries other last bits, for the releases that stored only a setting's hash."""
        moves = list(itertools.product(range(self.values.size), (-1, 1)))
        subsets = (itertools.combinations(moves, count) for count in range(1, len(moves)))
        for changes in itertools.islice(itertools.chain.from_iterable(subsets), _MOST_TRIED):
            tried = self.values.copy()
            for place, step in changes:
                tried.view("<i8").flat[place] += step
            if Digest.of(tried) == hashed:
                return True
        return False


def portable(value: Any, for_hosts: bool = False) -> Any:
    """Returns a description as it is stored, or as it is sent to other hosts."""
    if isinstance(value, Digest) and (for_hosts or value.is_setting):
        return value.roughly()
    if isinstance(value, dict):
        # Hosts compare code by its values, since a trace may hold constants that were computed.
        left_out = ["jax"] * for_hosts
        return {key: portable(x, for_hosts) for key, x in value.items() if key not in left_out}
    return [portable(x, for_hosts) for x in value] if isinstance(value, list) else value


def is_alike(first: Any, own: Any, rounding: Rounding, within: float = 0) -> bool:
    """`first` has been through `portable`, and `own` is as it was described."""
    if isinstance(own, Digest) and isinstance(first, str):
        is_few = own.is_setting and own.values.size**2 < _MOST_TRIED
        return first == own or (is_few and own.is_next_to(first))
    if isinstance(own, Digest):
        own = own.values.tolist() if isinstance(first, list) else own.roughly()
    if isinstance(first, dict) and isinstance(own, dict):
        if "program" in first:  # another JAX traces the same code to another program
            is_comparable = "jax" in first and first["jax"] == own["jax"]
            if is_comparable and first["program"] != own["program"]:
                return False
            is_known = is_comparable and own["is_whole"]
            of_code = rounding._replace(numbers=rounding.code)
            return is_known or is_alike(first["values"], own["values"], of_code)
        keys, within = first.keys() - {"within"}, first.get("within", 0)
        return all(is_alike(first[key], own.get(key), rounding, within) for key in keys)
    if isinstance(first, list) and isinstance(own, list | tuple) and len(first) == len(own):
        return all(is_alike(*pair, rounding, within) for pair in zip(first, own, strict=True))
    if isinstance(first, float) and isinstance(own, float):
        return bool(np.isclose(first, own, rounding.numbers, within, equal_nan=True))
    return bool(first == own)


class OtherSweepError(ValueError):
    """A stored sweep is not the one that was asked for."""

    def __init__(self, message: str, keys: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.keys = keys  # of the description, in which they differ


def _with_its_name(key: str, description: dict[str, Any]) -> str:
    """Calls a part of the sweep by the name of its method."""
    part = re.fullmatch(r"(part\.\d+)\.(.*)", key)
    names, cells = description.get("grid.method"), part and description.get(f"{part[1]}.cells")
    if not (part and isinstance(names, list) and cells and "method" in cells[0]):
        return key
    return f"for {names[cells[0]['method']]!r}, {part[2]}"


def _difference(key: str, stored: Any, given: Any) -> str:
    if key.endswith(".code"):
        return f"{key.removesuffix('.code')} was other code, or read other values"
    if isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given) > 1:
        k = next(k for k, x in enumerate(stored) if not is_alike(x, given[k], _SINCE_STORED))
        return f"{key} was {stored[k]!s:.60} and is now {given[k]!s:.60}, at index {k}"
    if isinstance(given, Digest):
        return f"{key} was another array"
    return f"{key} was {stored!s:.60} and is now {given!s:.60}"


def _implied(given: dict[str, Any]) -> dict[str, Any]:
    """Returns what a stored sweep must have had for the options that it does not name.

    Any other key that only a later release writes cannot make an older sweep a different one.
    """
    implied: dict[str, Any] = {key: None for key in given if _OPTIONS.search(key)}
    return implied | {key: "link" for key in implied if re.search(r"channel\.\d+\.per$", key)}


def refuse_other(stored: dict[str, Any], given: dict[str, Any], where: Any) -> None:
    stored = stored and _implied(given) | stored
    keys = tuple(key for key in stored if not is_alike(stored[key], given.get(key), _SINCE_STORED))
    if keys or not stored:
        # Another kind of channel explains why all its fields differ, so it comes first.
        causes = "; ".join(
            _difference(_with_its_name(key, stored), stored[key], given.get(key))
            for key in sorted(keys, key=lambda key: not key.endswith("channels"))[:4]
        )
        raise OtherSweepError(
            f"{where} holds a different run: {causes or 'not a sweep'}. "
            "Choose another place for the output, or delete that one.",
            keys,
        )
