"""R0 whose derivatives are taken on a grid that moves with the kinks in the rates."""

import dataclasses
from collections.abc import Callable

import jax

from jaxr0._core.autodiff import jvp_along
from jaxr0._model.schedule import Schedule
from jaxr0._model.timing.kinks import kinks_in_period, without_second_order
from jaxr0._model.timing.marching import Window
from jaxr0._threshold.linearisation.linearised import FromFlows, Linearised
from jaxr0._threshold.linearisation.preparation import Prepared
from jaxr0._threshold.method import Accuracy, Estimate


def _through_disease_free(estimate: Estimate, prepared: Prepared, accuracy: Accuracy) -> Estimate:
    """A computed disease-free cycle has a grid of its own, which does not move."""
    system = prepared.system
    if not isinstance(system, FromFlows) or system.equations.disease_free is not None:
        return estimate
    layout, edges = system.equations.layout, system.schedule.edges()
    names = [f"flow {link.name!r}" for link in layout.ordinary if not layout.touches_infected(link)]
    rates = lambda t: [rate for name, rate in prepared.rates(t).items() if name in names]
    window = Window(system.schedule, edges[0], edges[-1])
    value, warnings = without_second_order(estimate.value, rates, window, system.owner, accuracy.skip)
    return estimate._replace(value=value, checks=estimate.checks + warnings)


def across_kinks(solve: Callable[[Linearised, Accuracy], Estimate], prepared: Prepared, accuracy: Accuracy) -> Estimate:
    """`solve(prepared.system, demand)`. The search for kinks costs nothing unless a derivative is taken."""
    system = prepared.system
    if (kinks := kinks_in_period(prepared.rates, system.schedule, system.owner, accuracy.skip)) is None:
        return solve(system, accuracy)

    @jax.custom_jvp
    def plain(system: Linearised, accuracy: Accuracy, _: Schedule) -> Estimate:
        return solve(system, accuracy)

    def on_kinks(inputs: tuple[Linearised, Accuracy, Schedule]) -> Estimate:
        return solve(dataclasses.replace(inputs[0], schedule=inputs[2]), inputs[1])

    plain.defjvp(lambda primals, tangents: jvp_along(on_kinks, primals, tangents), symbolic_zeros=True)
    estimate = plain(system, accuracy, kinks.schedule)
    value, warnings = kinks.mark(estimate.value)
    return _through_disease_free(estimate._replace(value=value, checks=estimate.checks + warnings), prepared, accuracy)
