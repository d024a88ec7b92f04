"""The ways in which individuals move."""

import equinox as eqx
from jax.typing import ArrayLike

from .stays import Stay


class Flow(eqx.Module):
    """Individuals moving from one compartment to another.

    Args:
        source: the compartment that they leave, or None for the outside (births, bites).
        target: the compartment that they enter, or None for the outside (deaths).
        rate: individuals per unit time, not per capita: `gamma * y["I"]`. Between array
            compartments the flow acts element by element.
    """

    source: str | None = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    rate: ArrayLike


class Migration(eqx.Module):
    """Individuals moving between the groups of one array compartment: travel, or ageing.

    Its incidence is the number of arrivals in each group.

    Args:
        compartment: an array compartment; the groups lie along its first axis.
        rates: `rates[i, j]` is the per-capita rate from group j to group i. The diagonal
            is ignored.
    """

    compartment: str = eqx.field(static=True)
    rates: ArrayLike


class Delay(eqx.Module):
    """Individuals leaving a compartment when their stay there is up, rather than at a rate.

    Ordinary flows out of `source` compete with it. Those there at the start have just entered.

    Args:
        source: the compartment stayed in. It can have one Delay.
        target: where they go next, or None for the outside.
        stay: `Gamma(mean, sd)`, `Fixed(duration)` or a `Stay` of your own. It may depend on
            parameters, but not on the time or the state.
    """

    source: str = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    stay: Stay
