"""The compiled functions that are kept, and the bound on them."""

import collections
import contextvars
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from .digest import PROGRAM
from .identity import Identity

MOST_PROGRAMS = 64

_body: contextvars.ContextVar[Callable] = contextvars.ContextVar("body")


class Program:
    """One jitted function for all calls of the same identity. It traces whichever of them is being made."""

    def __init__(self, name: str, identity: Identity):
        def run(*args: Any) -> Any:
            return _body.get()(*args)

        run.__name__ = f"{PROGRAM}{name.strip('_')}_{identity.text}"
        self.identity, self._jitted = identity._replace(tracers=()), jax.jit(run)
        self.warnings: dict[str, None] = {}

    def __call__(self, body: Callable, *args: Any) -> Any:
        token = _body.set(body)
        try:
            return self._jitted(*args)
        finally:
            _body.reset(token)


_kept: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()
_lock = threading.RLock()


def program_for(fn: Callable, identity: Identity) -> Program:
    key = fn, identity.text, identity.opaque
    with _lock:
        program = _kept.pop(key, None)
        if program is None or not program.identity.is_intact():
            program = Program(fn.__name__, identity)
        _kept[key] = program
        while len(_kept) > MOST_PROGRAMS:
            _kept.popitem(last=False)
    return program
