"""Checks of the array shapes in annotations, made whenever a test runs or traces one of these modules."""

import importlib.util
import typing

import jaxtyping

# A package stands for every module in it.
CHECKED = [
    "jaxr0._core.linalg",
    "jaxr0._dynamics.steady",
]


def mentions_shape(hint):
    is_shaped = isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray)
    return is_shaped or any(map(mentions_shape, typing.get_args(hint)))


def check(signature):
    """Leaves the other annotations to pyright: JAX takes a Python number wherever they say `Array`."""
    import beartype

    signature.__annotations__ = {name: hint for name, hint in signature.__annotations__.items() if mentions_shape(hint)}
    return beartype.beartype(signature) if signature.__annotations__ else signature


def install():
    """Without beartype the other tests still run, and those of the shapes are skipped."""
    if importlib.util.find_spec("beartype"):
        jaxtyping.install_import_hook(CHECKED, "tests.shapes.check")
