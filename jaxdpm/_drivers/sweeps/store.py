"""Keeps a sweep on disk: its finished blocks while it runs, then one NetCDF file."""

import contextlib
import json
import os
import shutil
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import jax
import jaxlib
import numpy as np

from jaxdpm._drivers.sweeps.recognition import Digest, portable, refuse_other
from jaxdpm._network.costs import WORK
from jaxdpm._version import __version__

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1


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


def _description_of(result: "xr.Dataset") -> dict[str, Any]:
    """Older releases described a long axis by its hash, which its coordinates improve on."""
    stored = json.loads(result.attrs.get("sweep", "{}"))
    for name, values in result.coords.items():
        if values.dtype.kind == "f" and stored.get(f"grid.{name}") == Digest.of(values):
            stored[f"grid.{name}"] = values.values.tolist()
    return stored  # type: ignore[no-any-return]


def _is_outdated(stored: dict[str, Any], given: dict[str, Any], path: Path, then: str) -> bool:
    """Refuses another sweep. Returns whether this one ran with a default that has since changed."""
    refuse_other(stored, given, path)
    names = [] if "revised defaults" in stored else given.get("revised defaults", [])
    if names:
        message = f"{path} was run with an earlier default for {' and '.join(names)}; {then}"
        warnings.warn(message, stacklevel=4)
    return bool(names)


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
            advice = "it is returned as it was. Delete it to run with today's"
            _is_outdated(_description_of(self.result), description, path, advice)
            shutil.rmtree(self._parts, ignore_errors=True)
        elif not (manifest.exists() and self._resumes(manifest, description)):
            self._parts.mkdir(exist_ok=True)
            for orphan in self._parts.glob("block-*.npz"):  # of a sweep that nothing describes
                orphan.unlink()
            about = provenance() | {"block_size": self.block_size, "sweep": portable(description)}
            write_atomically(manifest, lambda file: file.write(json.dumps(about).encode()))

    def _resumes(self, manifest: Path, description: dict[str, Any]) -> bool:
        try:
            stored = json.loads(manifest.read_bytes())
            _check_version(stored["format_version"], manifest)
            self.block_size, advice = int(stored["block_size"]), "its blocks are run again"
            return not _is_outdated(stored["sweep"], description, self._parts, advice)
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError) as error:
            raise ValueError(f"{manifest} is damaged; delete its folder to restart") from error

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
