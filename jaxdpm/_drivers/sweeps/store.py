"""Keeps a sweep on disk: its finished blocks while it runs, then one NetCDF file."""

import contextlib
import json
import math
import os
import shutil
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import jax
import jaxlib
import numpy as np

from jaxdpm._network.exchanges import WORK
from jaxdpm._version import __version__

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
# NumPy's powers and logarithms, and so its geometric grids, differ by this much among processors.
_LAST_BITS = 1e-14


def provenance() -> dict[str, Any]:
    """Returns the attributes that every stored result carries."""
    versions = {f"{module.__name__}_version": module.__version__ for module in (jax, jaxlib, np)}
    return {"format_version": FORMAT_VERSION, "jaxdpm_version": __version__} | versions


def write_atomically(path: Path, write: Callable[[BinaryIO], Any]) -> None:
    """After a crash or a full disk, `path` is whole or as it was."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("w+b") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def save_result(dataset: "xr.Dataset", path: Path) -> None:
    # Built in memory, since HDF5 does not fail cleanly when the disk fills under it.
    write_atomically(path, lambda file: file.write(dataset.to_netcdf(engine="h5netcdf")))


def storable(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Returns `attrs` as NetCDF can hold them, so that a fault shows before a sweep runs."""
    import xarray as xr  # noqa: PLC0415 (slow to import)

    kept = {}
    for name, value in attrs.items():
        if name in ("format_version", "sweep"):
            raise ValueError(f"attrs[{name!r}] would hide what identifies the stored sweep")
        kept[name] = np.int8(value) if isinstance(value, bool | np.bool_) else value
        try:
            xr.Dataset(attrs={name: kept[name]}).to_netcdf(engine="h5netcdf")
        except Exception as error:  # xarray, h5netcdf and HDF5 each raise their own
            raise ValueError(
                f"attrs[{name!r}] = {value!r:.60} cannot be stored in NetCDF, which takes text, "
                "numbers and flat lists of either, under names that it does not reserve"
            ) from error
    return kept


def _check_version(version: Any, path: Path) -> None:
    if not isinstance(version, int | np.integer):
        raise ValueError(f"{path} was not written by jaxdpm: it has no format version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jaxdpm reads up to "
            f"{FORMAT_VERSION}: upgrade jaxdpm"
        )


def load_result(path: Path) -> "xr.Dataset":
    import xarray as xr  # noqa: PLC0415 (slow to import)

    if not path.is_file():
        raise ValueError(f"{path}: no such file")
    try:
        dataset = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} is not a NetCDF result, or is damaged: {error}") from error
    _check_version(dataset.attrs.get("format_version"), path)
    return dataset


def _same_code(stored: dict[str, Any], given: dict[str, Any]) -> bool:
    if stored["jax"] == given["jax"]:
        return bool(stored["program"] == given["program"])
    # Loose enough for float32 on another machine.
    return np.allclose(stored["values"], given["values"], rtol=1e-4, atol=0, equal_nan=True)


def _same(stored: Any, given: Any) -> bool:
    if isinstance(stored, dict) and isinstance(given, dict) and "program" in stored:
        return _same_code(stored, given)
    if isinstance(stored, dict) and isinstance(given, dict) and "near" in stored:
        near = len(stored["near"]) == len(given["near"])
        return near and np.allclose(stored["near"], given["near"], rtol=0, atol=stored["within"])
    if isinstance(stored, list) and isinstance(given, list):
        return len(stored) == len(given) and all(map(_same, stored, given))
    if isinstance(stored, float) and isinstance(given, float):
        return math.isclose(stored, given, rel_tol=_LAST_BITS)
    return bool(stored == given)


def _refuse_other(stored: dict[str, Any], given: dict[str, Any], path: Path) -> None:
    # A key that only a later release writes cannot make an older sweep a different one, unless it
    # stands for an option that the older sweep cannot have had.
    options = [key for key in given if key.endswith(("target_error", "max_rounds", ".tied"))]
    stored = stored and dict.fromkeys(options) | stored
    differences = [
        f"{key.removesuffix('.code')} was other code, or read other values"
        if key.endswith(".code")
        else f"{key} was {str(stored[key])[:60]} and is now {str(given.get(key))[:60]}"
        for key in stored
        if not _same(stored[key], given.get(key))
    ]
    if differences or not stored:
        raise ValueError(
            f"{path} holds a different run: {'; '.join(differences[:4]) or 'not a sweep'}. "
            "Choose another place for the output, or delete that one."
        )


def result_path(out: str | os.PathLike[str]) -> Path:
    out = Path(out)
    return out if out.suffix == ".nc" else out / "sweep.nc"


@contextlib.contextmanager
def locked(result: Path) -> Iterator[None]:
    """The system releases the lock when its process dies, however it dies."""
    import filelock  # noqa: PLC0415 (slow to import)

    result.parent.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(result.with_name(f".{result.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(
            f"another run is writing {result}; wait, or choose another place"
        ) from None
    try:
        yield
    finally:
        lock.release()


def _held(rows: dict[str, np.ndarray], stored: Any) -> dict[str, np.ndarray]:
    """Releases that did not count work stored none. It is then NaN."""
    lacking = {
        name for name in rows if name.removeprefix("history_") in WORK and name not in stored
    }
    for name in lacking:
        rows[name][...] = np.nan
    return {name: values for name, values in rows.items() if name not in lacking}


class Store:
    """It is to be used while `locked`. `result` is the finished sweep, if it is there already."""

    def __init__(self, path: Path, description: dict[str, Any], block_size: int) -> None:
        self._path, self._parts = path, path.with_name(f"{path.name}.parts")
        self.result, self.block_size = None, block_size
        manifest = self._parts / "manifest.json"
        if path.exists():
            self.result = load_result(path)
            _refuse_other(json.loads(self.result.attrs.get("sweep", "{}")), description, path)
            shutil.rmtree(self._parts, ignore_errors=True)
        elif manifest.exists():
            try:
                stored = json.loads(manifest.read_bytes())
                _check_version(stored["format_version"], manifest)
                _refuse_other(stored["sweep"], description, self._parts)
                self.block_size = int(stored["block_size"])
            except (json.JSONDecodeError, UnicodeError, KeyError, TypeError) as error:
                raise ValueError(f"{manifest} is damaged; delete its folder to restart") from error
        else:
            self._parts.mkdir(exist_ok=True)
            for orphan in self._parts.glob("block-*.npz"):  # of a sweep that nothing describes
                orphan.unlink()
            text = json.dumps(provenance() | {"block_size": block_size, "sweep": description})
            write_atomically(manifest, lambda file: file.write(text.encode()))

    def _block(self, block: int) -> Path:
        return self._parts / f"block-{block}.npz"

    def save_block(self, block: int, rows: dict[str, Any]) -> None:
        write_atomically(self._block(block), lambda file: np.savez(file, **rows))

    def load_block(self, block: int, rows: dict[str, np.ndarray]) -> bool:
        """Fills `rows`. A block that is absent or fails its checksum is to be run again."""
        if self.result is not None:  # other hosts still need it
            start, grid = block * self.block_size, self.result["status"].ndim
            for name, values in _held(rows, self.result).items():
                whole = self.result["iteration" if name == "history_steps" else name].values
                flat = whole.reshape(-1, *whole.shape[grid:])[start : start + len(values)]
                values[...] = whole if name == "history_steps" else flat
            return True
        try:
            with self._block(block).open("rb") as file, np.load(file, allow_pickle=False) as stored:
                for name, values in _held(rows, stored).items():
                    values[...] = stored[name].reshape(values.shape)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return False
        return True

    def finish(self, dataset: "xr.Dataset") -> None:
        save_result(dataset, self._path)
        shutil.rmtree(self._parts)
