"""Looking things up by name, with a helpful error for a name that does not exist."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

import jax

from .messages import Message


def require_known(name: object, known: Iterable[str], kind: str, context: str) -> None:
    """Raise, suggesting the nearest name, unless `name` is one of `known`."""
    known = list(known)
    if name in known:
        return
    by_spelling = {candidate.lower(): candidate for candidate in known}
    spelling = str(name).lower()
    nearest = difflib.get_close_matches(spelling, by_spelling, n=1, cutoff=0.5)
    nearest = nearest or [candidate for candidate in by_spelling if spelling in candidate]
    hint = f" Did you mean {by_spelling[nearest[0]]!r}?" if nearest else ""
    choices = ", ".join(known) or "none"
    raise ValueError(Message(f"Unknown {kind} {name!r} in ", context, f".{hint} The choices are: {choices}."))


def name_of(fn: Any) -> str:
    name = getattr(fn, "__name__", None) or (name_of(fn.func) if hasattr(fn, "func") else "")
    return name if name.isidentifier() else "value"


class UnknownName(KeyError, ValueError):
    """What a dict raises, so that `in` and `get` keep working, but printed as plain text."""

    def __str__(self) -> str:
        return str(self.args[0])


@jax.tree_util.register_pytree_node_class
class ByName(dict[str, Any]):
    """A dict that keeps its order through JAX, and suggests the nearest name."""

    def __init__(self, kind: str, items: Mapping[str, Any], context: str = "this result"):
        super().__init__(items)
        self.kind, self.context = kind, context

    def __missing__(self, name: str) -> None:
        try:
            require_known(name, self, self.kind, self.context)
        except ValueError as error:
            raise UnknownName(str(error)) from None

    def tree_flatten(self) -> tuple[list, tuple]:
        return list(self.values()), (self.kind, tuple(self), self.context)

    @classmethod
    def tree_unflatten(cls, static: tuple, values: Iterable) -> "ByName":
        kind, names, context = static
        return cls(kind, dict(zip(names, values, strict=True)), context)
