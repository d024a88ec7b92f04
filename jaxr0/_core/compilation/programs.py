"""The compiled functions that are kept, and the bound on them."""

import collections
import contextvars
import gc
import math
import sys
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import jax.monitoring

from .digest import OPAQUE, PROGRAM
from .identity import Identity

# Enough for a fit with its intervals on each of ten models.
MOST_PROGRAMS = 64
# The rest must hold whatever one verb compiles before the maps are counted again.
_SHARE_OF_MAPS = 0.6
# Other libraries keep a little of each trace too, and only clearing all of JAX's caches frees that.
_DROPS_BETWEEN_CLEARINGS = 512

_body: contextvars.ContextVar[Callable] = contextvars.ContextVar("body")


class Program:
    """One jitted function for all calls of the same identity. It traces whichever of them is being made."""

    def __init__(self, name: str, identity: Identity):
        def run(*args: Any) -> Any:
            return _body.get()(*args)

        run.__name__ = f"{PROGRAM}{name.strip('_')}_{identity.text}{OPAQUE * bool(identity.opaque)}"
        self.identity, self._jitted = identity._replace(tracers=()), jax.jit(run)
        self.warnings: dict[str, None] = {}

    def __call__(self, body: Callable, *args: Any) -> Any:
        token = _body.set(body)
        try:
            return self._jitted(*args)
        finally:
            _body.reset(token)


def _forget_solves() -> None:
    """Diffrax keeps the trace of every solve for ever, at some 10 MB each. Ours are never used twice."""
    solve = getattr(sys.modules.get("diffrax"), "diffeqsolve", None)
    getattr(getattr(solve, "_cached", None), "clear_cache", jax.clear_caches)()


def _is_short_of_maps() -> bool:
    """Each compiled kernel takes memory maps, and XLA aborts the process when Linux allows it no more."""
    try:
        allowed, used = int(Path("/proc/sys/vm/max_map_count").read_text()), Path("/proc/self/maps").read_bytes()
    except (OSError, ValueError):
        return False
    return used.count(b"\n") > _SHARE_OF_MAPS * allowed


class Programs:
    """Those used most recently."""

    def __init__(self) -> None:
        self._kept: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()
        self._lock, self._dropped, self._has_compiled = threading.RLock(), 0, False

    def hear(self, event: str, *_: Any, **__: Any) -> None:
        """JAX also compiles for a program that is kept, such as for each size of batch under `vmap`."""
        self._has_compiled |= event.endswith("backend_compile_duration")

    def _drop_oldest(self, count: int) -> None:
        for _ in range(count):
            self._kept.popitem(last=False)
        self._dropped += count
        if self._dropped >= _DROPS_BETWEEN_CLEARINGS:
            self._dropped = 0
            jax.clear_caches()
        else:
            _forget_solves()
        gc.collect()

    def _make_room(self) -> None:
        if len(self._kept) > MOST_PROGRAMS:
            self._drop_oldest(math.ceil(MOST_PROGRAMS / 4))
        has_compiled, self._has_compiled = self._has_compiled, False
        if has_compiled and _is_short_of_maps():
            self._drop_oldest(len(self._kept) // 2)
            if _is_short_of_maps():
                jax.clear_caches()
                gc.collect()

    def get(self, fn: Callable, identity: Identity) -> Program:
        key = fn, identity.text, identity.opaque
        with self._lock:
            program = self._kept.pop(key, None)
            if program is None or not program.identity.is_intact():
                program = Program(fn.__name__, identity)
            self._kept[key] = program
            self._make_room()
        return program


PROGRAMS = Programs()
jax.monitoring.register_event_duration_secs_listener(PROGRAMS.hear)
