"""Keeping JAX's compilations from one command to the next."""

import contextlib
import hashlib
import os
import platform
import tempfile
from pathlib import Path

_MOST_BYTES = 500_000_000
_folders_in_use: list[Path] = []


def _processor() -> str:
    """The machines of a cluster share a home folder, but cannot all run one another's code."""
    try:
        with open("/proc/cpuinfo") as lines:
            features = next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        features = platform.node()
    return hashlib.sha256(f"{platform.machine()} {features}".encode()).hexdigest()[:12]


def enable() -> None:
    """Call before JAX is imported. Without a folder to write in, every command compiles afresh."""
    import platformdirs

    if "JAX_COMPILATION_CACHE_DIR" in os.environ or os.environ.get("JAX_ENABLE_COMPILATION_CACHE") in ("0", "false"):
        return
    try:
        folder = platformdirs.user_cache_path("jaxr0", appauthor=False) / _processor()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # the second means that there is no home folder
        return
    _folders_in_use.append(folder)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_MOST_BYTES))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.02")


def absorbs(warning: str) -> bool:
    """Is this JAX's complaint about our cache? It never replaces a damaged entry, so the cache is emptied."""
    if not (_folders_in_use and "persistent compilation cache" in warning):
        return False
    with contextlib.suppress(OSError):
        for entry in [*_folders_in_use[0].glob("*-cache"), *_folders_in_use[0].glob("*-atime")]:
            entry.unlink(missing_ok=True)
    return True
