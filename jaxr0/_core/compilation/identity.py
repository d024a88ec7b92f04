"""What a call computes, told from the trace of the user's functions in its arguments.

A trace holds every number that the code has read, wherever it came from, and is the same for equal code.

An argument that holds user's functions has a method `_probe()`. It calls each of them as the verbs
would, and returns their results with anything else that the verbs read from the user's class.
Other code of the user's, such as a solver, is covered by tracing the whole verb, which is slower.
"""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jax.extend.core import Primitive

from .digest import Digest, checksum
from .installed import users_code_in

# JAX remembers the trace of a jitted function, or of a loop's body, for each value of this.
trace_cache = jax.make_user_context(None)
_fresh_traces = itertools.count(1)
# JAX keeps about 40 kB of each until its caches are cleared.
_MOST_FRESH_TRACES = 5000
# By digest and class, whether JAX skips a user's function and leaves no mark, as under `jit(inline=True)`.
_skips_code: dict[Hashable, bool] = {}

_unknown = Primitive("jaxr0_unknown")
_unknown.def_abstract_eval(lambda *, shape, dtype: jax.core.ShapedArray(shape, dtype))


class Arguments(NamedTuple):
    """A pytree without its numbers."""

    structure: Any
    others: tuple  # the leaves that are not traced, with None for those that are
    shapes: tuple

    @classmethod
    def split(cls, tree: Any) -> tuple["Arguments", list]:
        leaves, structure = jax.tree.flatten(tree)
        leaves = [np.float64(leaf) if isinstance(leaf, float) else leaf for leaf in leaves]
        traced = [isinstance(leaf, jax.Array | np.ndarray | np.number) for leaf in leaves]
        arrays = [leaf for leaf, flag in zip(leaves, traced, strict=True) if flag]
        others = tuple(None if flag else leaf for leaf, flag in zip(leaves, traced, strict=True))
        shapes = tuple((array.shape, array.dtype, getattr(array, "weak_type", False)) for array in arrays)
        return cls(structure, others, shapes), arrays

    def joined(self, arrays: Sequence) -> Any:
        remaining = iter(arrays)
        return self.structure.unflatten([next(remaining) if other is None else other for other in self.others])

    def outline(self) -> list:
        return list(_outline(self.structure, iter(self.others)))

    def abstract(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in self.shapes]


class Identity(NamedTuple):
    """The fields are those of `Digest`. With nothing `opaque`, `text` identifies the call in any process.

    That holds for one version of jaxr0 and of JAX.
    """

    text: str
    opaque: tuple[Hashable, ...] = ()
    tracers: tuple = ()
    buffers: tuple = ()

    def is_intact(self) -> bool:
        """A trace holds NumPy's arrays and not copies, so it is spoilt if one is changed in place."""
        return all(checksum(array) == before for array, before in self.buffers)


def unknown(shape: tuple[int, ...] = (), dtype: Any = float) -> jax.Array:
    """An argument for a function in a probe: a variable of its own in the trace, which is never run."""
    return _unknown.bind(shape=tuple(shape), dtype=jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True))


def _has_probe(node: Any) -> bool:
    return hasattr(type(node), "_probe")


def _outline(structure: Any, others: Iterator, probed: bool = False) -> Iterator[Any]:
    """What shapes a computation on a pytree. Inside a probed node, code counts by its trace and so is left out."""
    node = structure.node_data()
    if node is None:
        yield _if_data(next(others)) if probed else next(others)
        return
    kind, static = node
    probed = probed or hasattr(kind, "_probe")
    if not probed:
        yield kind, None if dataclasses.is_dataclass(kind) else static
    else:
        yield kind.__name__, [base.__name__ for base in kind.__mro__[1:] if base.__module__.startswith("jaxr0.")]
    if dataclasses.is_dataclass(kind):
        empty = structure.unflatten([None] * structure.num_leaves)
        fields = {field.name: field for field in dataclasses.fields(kind)}
        # Equinox carries a few attributes that are not fields.
        yield [(name, _if_data(value)) for name, value in getattr(empty, "__dict__", {}).items() if name not in fields]
        for field in fields.values():
            value = getattr(empty, field.name, None) if field.metadata.get("static") else None
            is_ours = kind.__module__.startswith("jaxr0.") and not callable(value)
            yield field.name, field.metadata.get("domain"), value if is_ours or not probed else _if_data(value)
    elif probed:
        yield _if_data(static), getattr(kind, "_fields", None)
    yield len(structure.children())
    for child in structure.children():
        yield from _outline(child, others, probed)


def _if_data(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_if_data(item) for item in value]
    return value if isinstance(value, str | int | float | slice) else None


def _identity(digest: Digest) -> Identity:
    return Identity(digest.text, tuple(digest.opaque), tuple(digest.tracers), tuple(digest.buffers))


def _together(parts: Sequence[Identity]) -> Identity:
    texts, *others = zip(*parts, strict=True)
    return Identity(Digest(texts).text, *(sum(field, ()) for field in others))


def _traced(fn: Callable[[Any], Any], arguments: Arguments, with_rules: bool) -> tuple[Identity, list]:
    """Of `fn(arguments)`, and the outline of its result."""

    def attempt(cache: Hashable) -> tuple[Digest, list]:
        digest, outline = Digest(with_rules=with_rules), []

        def flat(arrays: list) -> list:
            result, numbers = Arguments.split(fn(arguments.joined(arrays)))
            outline.extend(result.outline())
            return numbers

        with trace_cache(cache):
            digest.add_jaxpr(jax.make_jaxpr(flat)(arguments.abstract()))
        return digest, outline

    digest, outline = attempt(None)
    source = digest.text, hash(arguments.structure), tuple(map(id, arguments.others))
    if with_rules and not digest.reuses_traces and source not in _skips_code:
        if len(_skips_code) >= _MOST_FRESH_TRACES:
            _skips_code.clear()
        usually, afresh = (users_code_in(attempt, cache) for cache in (None, next(_fresh_traces)))
        _skips_code[source] = bool(afresh - usually)
    if digest.reuses_traces or _skips_code.get(source):
        count = next(_fresh_traces)
        # If they differ, a jitted helper has missed an edit. JAX cannot be made to forget that one alone.
        if attempt(count)[0].text != digest.text or count % _MOST_FRESH_TRACES == 0:
            jax.clear_caches()
            digest, outline = attempt(None)
    return _identity(digest), outline


def probe(node: Arguments) -> tuple[Identity, bool]:
    """The identity of one argument that has a probe, and whether that covers all the code in it."""
    traced, results = _traced(lambda node: node._probe(), node, with_rules=True)
    rest = Digest(results, node.outline())
    return _together([traced, Identity(rest.text, buffers=tuple(rest.buffers))]), not (rest.opaque or rest.tracers)


def identify(args: Any, options: Any, whole: Callable[[Any], Any], probe: Callable = probe) -> Identity:
    """Of the call `whole(args)`, whose own code is ours and whose `options` are fixed."""
    leaves, structure = jax.tree.flatten(args, is_leaf=_has_probe)
    probed = [probe(Arguments.split(leaf)[0]) for leaf in leaves if _has_probe(leaf)]
    shell = Arguments.split(structure.unflatten([... if _has_probe(leaf) else leaf for leaf in leaves]))[0]
    rest = Digest(shell.outline(), shell.shapes, options, jax.dtypes.canonicalize_dtype(float))
    parts = [Identity(rest.text), *(identity for identity, _ in probed)]
    if rest.opaque or rest.tracers or not all(is_covered for _, is_covered in probed):
        traced, results = _traced(whole, Arguments.split(args)[0], with_rules=False)
        parts += traced, Identity(Digest(results).text)
    return _together(parts)
