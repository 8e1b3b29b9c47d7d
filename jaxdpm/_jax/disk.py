"""Keeps bytes in JAX's cache folder, where they count toward JAX's own limit on its size."""

import hashlib
import os
import stat
from pathlib import Path
from typing import Any

import jax

_CHECKSUM = hashlib.sha256().digest_size


class Entry:
    """Any method may raise, and then the caller does without. So JAX's private class can serve."""

    def __init__(self, folder: str, key: bytes) -> None:
        from jax._src.lru_cache import LRUCache  # noqa: PLC0415 (a release may move it)

        Path(folder).mkdir(stat.S_IRWXU, parents=True, exist_ok=True)
        self._limit = jax.config.values["jax_compilation_cache_max_size"]
        self._cache: Any = LRUCache(folder, max_size=self._limit)
        self._name = f"jaxdpm-{hashlib.sha256(key).hexdigest()}"
        self._path = Path(folder, f"{self._name}-cache")

    def read(self) -> bytes:
        """The bytes will be run as code, so nobody else may have been able to write them."""
        status = self._path.stat()
        if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            raise PermissionError(self._path)
        data = self._cache.get(self._name)
        if hashlib.sha256(data[_CHECKSUM:]).digest() != data[:_CHECKSUM]:
            raise ValueError(f"{self._path} is damaged")
        return data[_CHECKSUM:]  # type: ignore[no-any-return]

    def write(self, data: bytes) -> None:
        if self._limit < 0 or _CHECKSUM + len(data) <= self._limit:
            self._path.unlink(missing_ok=True)
            self._cache.put(self._name, hashlib.sha256(data).digest() + data)
            self._path.chmod(stat.S_IRUSR | stat.S_IWUSR)


def cache_folder() -> str | None:
    """Returns JAX's, if that is on a local disk and in use."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    is_used = folder and "://" not in folder and jax.config.values["jax_enable_compilation_cache"]
    return folder if is_used else None
