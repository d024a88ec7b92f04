"""The names and shapes in a model, read from its flows and checked."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxr0._core.names import ByName, require_known
from jaxr0._core.runtime import as_float

from .flows import Delay, Flow, Migration
from .mistakes import explained
from .stays import Stay

Shape = tuple[int, ...]
TIME_UNITS = ("day", "week", "month", "year")


class WrittenAsFlows(Protocol):
    """A `Model`, as far as this module reads it."""

    def flows(self, t: Array, y: Mapping[str, Array]) -> Mapping[str, Any]: ...

    def initial_state(self) -> Mapping[str, Any]: ...

    def __getattr__(self, name: str) -> Any: ...


class Link(NamedTuple):
    """A flow without its rate."""

    name: str
    source: str | None
    target: str | None
    shape: Shape
    is_migration: bool = False
    is_delay: bool = False
    is_hidden: bool = False  # part of a delay's workings; its rate may be negative
    parent: str | None = None  # the flow into a delayed compartment that this hidden one mirrors
    is_net: bool = False  # births less deaths, from outside; its rate may be negative


def arrivals(link: Link, rate: Array) -> Array:
    return rate.sum(axis=1) if link.is_migration else rate


def departures(link: Link, rate: Array) -> Array:
    return rate.sum(axis=0) if link.is_migration else rate


class Layout(NamedTuple):
    """The diagram of a model: its compartments with their shapes, which are infected, and the flows between them.

    It holds no numbers, so it is known when the model is compiled. `owner` is the class's name, for messages.
    """

    owner: str
    compartments: tuple[str, ...]
    shapes: tuple[Shape, ...]
    infected: tuple[str, ...]
    links: tuple[Link, ...]
    hidden: tuple[str, ...] = ()  # compartments that hold the ages in delayed ones; they come last
    time_unit: str = "day"

    @property
    def visible(self) -> tuple[str, ...]:
        return self.compartments[: len(self.compartments) - len(self.hidden)]

    @property
    def delays(self) -> tuple[Link, ...]:
        return tuple(link for link in self.links if link.is_delay)

    @property
    def ordinary(self) -> tuple[Link, ...]:
        """The links whose rates the user wrote."""
        return tuple(link for link in self.links if not (link.is_delay or link.is_hidden))

    def shape(self, compartment: str) -> Shape:
        return self.shapes[self.compartments.index(compartment)]

    def shapes_of(self, names: Iterable[str] | None = None) -> dict[str, Shape]:
        return {name: self.shape(name) for name in (self.compartments if names is None else names)}

    def empty_state(self, visible: bool = False) -> dict[str, Array]:
        return {name: jnp.zeros(shape) for name, shape in self.shapes_of(self.visible if visible else None).items()}

    def populations(self) -> list[tuple[str, ...]]:
        """The sets of visible compartments between which individuals move: hosts, vectors, water."""
        sets = [{name} for name in self.visible]
        for link in self.links:
            if joined := [names for names in sets if {link.source, link.target} & names]:
                sets = [names for names in sets if names not in joined] + [set().union(*joined)]
        return sorted(tuple(name for name in self.visible if name in names) for names in sets)

    def is_infection(self, link: Link) -> bool:
        return link.target in self.infected and link.source not in self.infected and not link.is_hidden

    def touches_infected(self, link: Link) -> bool:
        return link.source in self.infected or link.target in self.infected


def pack(parts: Iterable[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(part) for part in parts] or [jnp.zeros(0)])


def unpack(vector: Array, shapes: Mapping[str, Shape]) -> dict[str, Array]:
    """The inverse of `pack`, along the last axis."""
    parts, offset = {}, 0
    for name, shape in shapes.items():
        parts[name] = vector[..., offset : offset + math.prod(shape)].reshape(vector.shape[:-1] + shape)
        offset += math.prod(shape)
    return parts


def as_names(names: Any) -> tuple[str, ...]:
    """A lone name counts as a list of one: `("I")` is an easy slip."""
    return (names,) if isinstance(names, str) else tuple(names)


def read_flows(model: WrittenAsFlows, t: Array, state: Mapping[str, Array]) -> Mapping[str, Any]:
    owner = type(model).__name__
    flows = model.flows(t, ByName("compartment", state, f"{owner}.flows"))
    if not isinstance(flows, Mapping) or not flows:
        raise TypeError(f"{owner}.flows must return a dict of flows by name; got {flows!r}.")
    for name, flow in flows.items():
        if not isinstance(flow, Flow | Migration | Delay):
            raise TypeError(f"Flow {name!r} of {owner} must be a Flow, a Delay or a Migration; got {flow!r}.")
        if isinstance(flow, Delay) and not (flow.source and isinstance(flow.stay, Stay)):
            raise TypeError(f"Delay {name!r} of {owner} needs a source, and a Gamma, a Fixed or a Stay as its stay.")
    return flows


def read_state(given: Any, compartments: tuple[str, ...], context: str) -> dict[str, Array]:
    if not isinstance(given, Mapping):
        raise TypeError(f"{context} must return a dict of sizes by compartment; got {given!r}.")
    for name in given:
        require_known(name, compartments, "compartment", context)
    return {name: as_float(size) for name, size in given.items()}


def _links(model: WrittenAsFlows, shapes: Mapping[str, Shape]) -> tuple[Link, ...]:
    """Each link has the shape of its rate, as the user wrote it."""
    links = []

    def look(t: Array, state: dict[str, Array]) -> None:
        for name, flow in read_flows(model, t, state).items():
            if isinstance(flow, Migration):
                links.append(Link(name, flow.compartment, flow.compartment, as_float(flow.rates).shape, True))
            elif isinstance(flow, Delay):
                links.append(Link(name, flow.source, flow.target, (), is_delay=True))
            else:
                links.append(Link(name, flow.source, flow.target, as_float(flow.rate).shape))

    jax.eval_shape(look, as_float(0), {name: jnp.zeros(shape) for name, shape in shapes.items()})
    return tuple(links)


def _infer_shapes(model: WrittenAsFlows, compartments: tuple[str, ...]) -> tuple[dict[str, Shape], tuple[Link, ...]]:
    """An omitted compartment is shaped like those it is linked to, or else like its flows."""
    context = f"{type(model).__name__}.initial_state"
    given = {name: size.shape for name, size in read_state(model.initial_state(), compartments, context).items()}
    omitted = [name for name in compartments if name not in given]
    options = sorted({(), *given.values()}, key=math.prod, reverse=True)
    # The flows can only be read by calling them, so begin with any shapes that they accept.
    guesses = itertools.chain(
        ((option,) * len(omitted) for option in options),
        itertools.islice(itertools.product(options, repeat=len(omitted)), 256 if options[1:] else 0),
    )
    errors = []
    for guess in guesses:
        try:
            links = _links(model, given | dict(zip(omitted, guess, strict=True)))
            break
        except (TypeError, ValueError, IndexError) as error:
            errors.append(error)
    else:
        if omitted:
            errors[0].add_note(f"If any of {omitted} is an array, list it in {context}, as zeros.")
        raise errors[0]

    for link in links:
        for end in (link.source, link.target):
            if end is not None:
                require_known(end, compartments, "compartment", f"flow {link.name!r}")
    shapes = dict(given)
    for link in links * len(omitted):
        for known, other in ((link.source, link.target), (link.target, link.source)):
            if known in shapes and other is not None:
                shapes.setdefault(other, shapes[known])
    unlinked = [name for name in omitted if name not in shapes]
    if unlinked and options[1:]:
        with contextlib.suppress(TypeError, ValueError, IndexError):
            links = _links(model, shapes | dict.fromkeys(unlinked, ()))
    shapes |= dict.fromkeys(unlinked, ())
    for link in links * len(unlinked):
        shape = link.shape[:1] if link.is_migration else link.shape
        ends = [end for end in (link.source, link.target) if end in unlinked]
        shapes |= dict.fromkeys(ends, max([shape, *(shapes[end] for end in ends)], key=math.prod))
    return shapes, _links(model, shapes) if options[1:] or any(shapes.values()) else links


def _fitted(link: Link, shapes: Mapping[str, Shape]) -> Link:
    """The link with the shape of its compartments, which its rate must fit."""
    ends = {end: shapes[end] for end in (link.source, link.target) if end is not None}
    shape = next(iter(ends.values()), link.shape)
    if link.is_migration:
        if not shape or link.shape != (shape[0], shape[0]):
            raise ValueError(
                f"Migration {link.name!r} needs an array compartment and a square matrix with a row for "
                f"each group; {link.source!r} has shape {shape} and the rates have shape {link.shape}."
            )
    elif len(set(ends.values())) > 1 or link.shape not in (shape, ()):
        raise ValueError(
            f"Flow {link.name!r} acts element by element, but its rate has shape {link.shape} and its "
            f"compartments have shapes {ends}. Give each array compartment its full shape in "
            "initial_state, and sum a rate that feeds a single number. To batch parameters, use jax.vmap."
        )
    return link._replace(shape=shape)


def layout_of(model: WrittenAsFlows) -> Layout:
    owner = type(model).__name__
    for required in ("compartments", "infected"):
        if not hasattr(model, required):
            raise TypeError(f'{owner} must name its {required}, as in `{required} = ("E", "I")`.')
    compartments, infected = as_names(model.compartments), as_names(model.infected)
    for kind, names in (("compartments", compartments), ("infected", infected)):
        if len(set(names)) < len(names):
            raise ValueError(f"{owner}.{kind} lists a name twice: {names}.")
    for name in infected:
        require_known(name, compartments, "compartment", f"{owner}.infected")
    require_known(model.time_unit, TIME_UNITS, "time_unit", owner)
    with explained(owner):
        shapes, links = _infer_shapes(model, compartments)
    return Layout(
        owner,
        compartments,
        tuple(shapes[name] for name in compartments),
        infected,
        tuple(_fitted(link, shapes) for link in links),
        time_unit=model.time_unit,
    )
