"""Parameters that follow from others."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxr0._core.compilation.compiling import StaticFunction
from jaxr0._core.messages import worded
from jaxr0._core.names import require_known
from jaxr0._model.model import Model
from jaxr0._model.parameters import members, with_values

Ties = dict[str, Callable[[Model], Any]]


def value_of(model: Any, name: str) -> Any:
    return next(value for member, value, _ in members(model) if member == name)


class Equal(eqx.Module):
    source: str = eqx.field(static=True)

    def __call__(self, model: Model) -> Any:
        return value_of(model, self.source)


def tie(model: Model, ties: Ties) -> Model:
    # One round for each, since a tie may read another.
    for _ in ties:
        for name, rule in ties.items():
            value, shape = jnp.asarray(rule(model)), np.shape(value_of(model, name))
            model = with_values(model, {name: jnp.broadcast_to(value, shape or value.shape)})
    return model


def ties_of(model: Model, tied: Mapping[str, Any], free: Collection[str]) -> Ties:
    names, ties = [name for name, _, _ in members(model)], {}
    for name, rule in tied.items():
        require_known(name, names, "parameter", worded("<tied>"))
        if name in free:
            raise ValueError(f"{name!r} is both free and tied: choose one.")
        if isinstance(rule, str):
            require_known(rule, [other for other in names if other != name], "parameter", worded("<tied>"))
        elif not callable(rule):
            raise TypeError(f"tied[{name!r}] must name a parameter, or be a function of the model; got {rule!r}.")
        ties[name] = Equal(rule) if isinstance(rule, str) else StaticFunction(rule)
    # Moved off their values, tied parameters come back unless they depend on themselves.
    settled = tie(model, ties)
    again = tie(with_values(settled, {name: 0.9 * value_of(settled, name) + 0.01 for name in ties}), ties)
    if looped := [name for name in ties if not np.allclose(value_of(again, name), value_of(settled, name), 1e-9, 0)]:
        raise ValueError(f"The ties of {', '.join(looped)} go round in a circle, or are not finite.")
    return ties
