"""Parameters that cannot change alone, because births and deaths just balance."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compiling import compiled
from .._core.linalg import irregular
from .._core.runtime import as_float, epsilon
from .._model.layout import Layout, layout_of, read_flows
from .._model.model import Model
from .._model.parameters import with_values


def _populations(layout: Layout) -> list[set[str]]:
    """The sets of compartments between which individuals move."""
    sets = [{name} for name in layout.compartments]
    for link in layout.links:
        joined = [names for names in sets if {link.source, link.target} & names]
        sets = [names for names in sets if names not in joined] + [set().union(*joined)]
    return sets


@compiled
def _upsets(model: Model, points: dict[str, Array]) -> dict[str, Array]:
    layout = layout_of(model)
    # No equilibrium: only a total that is conserved whatever the state balances here.
    arbitrary = lambda index, shape: 100 + 37 * irregular(index + int(np.prod(shape)))[index:].reshape(shape)
    shapes = enumerate(layout.shapes_of().items())
    state = {name: arbitrary(index, shape) * (name not in layout.infected) for index, (name, shape) in shapes}

    def traffic(points: dict[str, Array]) -> tuple[Array, Array]:
        """For each population, the births less the deaths, and their sum."""
        flows: Any = read_flows(with_values(model, points), as_float(0.37), state)
        links = [link for link in layout.ordinary if None in (link.source, link.target)]
        total = lambda link: jnp.sum(jnp.broadcast_to(as_float(flows[link.name].rate), link.shape))
        through = lambda end: as_float(
            [sum(total(link) for link in links if getattr(link, end) in names) for names in _populations(layout)]
        )
        return through("target") - through("source"), through("target") + through("source")

    (net, gross), slopes = traffic(points), jax.jacrev(lambda points: traffic(points)[0])(points)
    allowed = jnp.where((gross > 0) & (jnp.abs(net) <= 1e3 * epsilon() * gross), epsilon() ** 0.5 * gross, jnp.inf)
    return {name: jnp.any(allowed < jnp.abs(slopes[name] * point).T) for name, point in points.items()}


def unbalancing(model: Any, points: dict[str, Array]) -> list[str]:
    """Those of `points` whose change would make a steady population grow or shrink for ever."""
    if not isinstance(model, Model) or not any(link.source is None for link in layout_of(model).links):
        return []
    upsets = _upsets(model, points)
    return [name for name in points if upsets[name]]
