"""The cache of object code on disk. It is optional throughout, and may be deleted at any time."""

import contextlib
import functools
import hashlib
import importlib.util
import os
import pkgutil
import tempfile
from collections.abc import Callable
from pathlib import Path

_MOST_BYTES = 256 * 2**20
_SUFFIX = ".kernel"  # only such files are ever deleted, since the folder may hold others
_CHECKSUM_BYTES = hashlib.sha256().digest_size

# The code that decides what a program of this package compiles to.
_PACKAGE = __name__.rsplit(".", 3)[0]
_SOURCES = ("_compiler.native", "_compiler.graph", "_kernels", "_common.series")


def cached(name: str, module: str, emit: Callable[[], bytes]) -> bytes:
    """The result of `emit`, from the disk if an intact copy is there.

    Args:
        name: Everything besides source code that the result depends on.
        module: The module that defines the program.
        emit: Compiles the program.
    """
    try:
        digests = [_digest(f"{_PACKAGE}.{source}") for source in _SOURCES]
        key = hashlib.sha256(repr((name, digests, _digest(module))).encode()).hexdigest()
        file = _folder() / (key[:32] + _SUFFIX)
    except (ImportError, OSError, RuntimeError, ValueError):
        # With no home folder, or with code that cannot be told from another version's.
        return emit()

    code = _read(file)
    if code is None:
        code = emit()
        with contextlib.suppress(OSError):
            _write(file, code)
            _evict(file.parent)
    return code


@functools.cache
def _digest(module: str) -> bytes:
    """A hash of a module, or of a package and all within it.

    Each is read through its importer, so it may be source or bytecode, in a folder or an archive.
    """
    spec = importlib.util.find_spec(module)
    read = getattr(getattr(spec, "loader", None), "get_data", None)
    if spec is None or read is None or spec.origin is None:
        raise ImportError(f"The code of {module} cannot be read.")
    digest = hashlib.sha256(read(spec.origin))
    if spec.submodule_search_locations is not None:
        children = [x.name for x in pkgutil.iter_modules(spec.submodule_search_locations)]
        if not children:
            raise ImportError(f"The modules of {module} cannot be listed.")
        for child in sorted(children):
            digest.update(_digest(f"{module}.{child}"))
    return digest.digest()


def _folder() -> Path:
    chosen = os.environ.get("TORCHSDE_SON_CACHE")
    if chosen:
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchsde_son"


def _read(file: Path) -> bytes | None:
    try:
        stored = file.read_bytes()
    except OSError:
        return None
    code = stored[_CHECKSUM_BYTES:]
    if hashlib.sha256(code).digest() != stored[:_CHECKSUM_BYTES]:
        return None
    with contextlib.suppress(OSError):
        os.utime(file)  # eviction goes by this time; many systems keep no time of access
    return code


def _write(file: Path, code: bytes) -> None:
    """By a rename, so that another process never sees half of the file."""
    file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=file.parent, suffix=_SUFFIX, delete=False) as temporary:
        temporary.write(hashlib.sha256(code).digest() + code)
    os.replace(temporary.name, file)


def _evict(folder: Path) -> None:
    """Keep the most recently used files, as many as fit within the limit."""
    files = []
    for file in folder.glob("*" + _SUFFIX):
        with contextlib.suppress(OSError):  # another process may be evicting too
            status = file.stat()
            files.append((status.st_mtime_ns, status.st_size, file))
    total = 0
    for _, size, file in sorted(files, reverse=True):
        total += size
        if total > _MOST_BYTES:
            with contextlib.suppress(OSError):
                file.unlink()
