"""Checks of the array shapes in annotations, made whenever a test runs or traces one of these modules."""

import importlib.util
import typing

import jaxtyping

# A package stands for every module in it. Modules of verbs stay out, as a wrapper would misplace their warnings.
CHECKED = [
    "jaxr0._branching.backward",
    "jaxr0._branching.continuous",
    "jaxr0._branching.fixed_point",
    "jaxr0._branching.seasonal",
    "jaxr0._core.linalg",
    "jaxr0._core.roots",
    "jaxr0._dynamics.steady",
    "jaxr0._threshold.approximations.galerkin",
    "jaxr0._threshold.delays",
    "jaxr0._threshold.discrete",
    "jaxr0._threshold.floquet",
    "jaxr0._threshold.linearisation",
    "jaxr0._threshold.next_generation",
    "jaxr0._threshold.perron",
    "jaxr0._threshold.renewal",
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
