"""Each figure that the papers publish, beside jaxr0's, as a Markdown table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxr0
from jaxr0 import models


def figures() -> Iterator[tuple[str, str, str, Any]]:
    """The source, the quantity, the published figure and ours."""
    source, chikungunya = "Bacaër 2007", models.Chikungunya()
    by_size = lambda method, sizes: [jaxr0.r0(chikungunya, method=method(size)) for size in sizes]
    yield source, "chikungunya, R0", "3.389", jaxr0.r0(chikungunya)
    points, modes = (12, 25, 50, 100, 200), (0, 1, 2, 3, 4)
    yield source, f"`Discretised`, {points}", "3.100, 3.399, 3.392, 3.389, 3.389", by_size(jaxr0.Discretised, points)
    yield source, f"`Fourier`, {modes}", "3.868, 3.496, 3.418, 3.389, 3.389", by_size(jaxr0.Fourier, modes)
    orders, sums = (0, 2, 4, 10, 12), np.cumsum(np.asarray(jaxr0.perturbation_terms(chikungunya, 12)))
    yield source, f"`Perturbation`, {orders}", "3.868, 3.461, 3.409, 3.390, 3.389", sums[list(orders)]
    yield source, "Ross malaria, R0", "49.4", jaxr0.r0(models.RossMalaria())
    yield source, "seasonal SEIR, R0", "0.973", jaxr0.r0(models.SeasonalSEIR())
    yield source, "the same to second order", "0.974", jaxr0.second_order_r0(models.SeasonalSEIR())

    source, measles = "Bacaër and Ait Dads 2014", models.Measles()
    yield source, "measles, R0", "1.06", jaxr0.r0(measles)
    risks = jaxr0.outbreak_probability(measles, np.arange(12) + 0.5, {"E": 1})
    yield source, "the month of greatest risk", "9 or 10", risks.argmax() + 1

    source, covid = "Bacaër 2020", models.TwoPhaseSEIR()
    yield source, "COVID-19, R0", "2.33", jaxr0.r0(covid)
    yield source, "confirmed by the lockdown", "5438", jaxr0.simulate(covid, [0, 43.2]).incidence["confirmation"]

    source, leishmaniasis = "Bacaër and Guernaoui 2006", models.Leishmaniasis()
    yield source, "leishmaniasis, R0 (other sandfly counts)", "1.94", jaxr0.r0(leishmaniasis)
    yield source, "the same, time-averaged", "2.76", jaxr0.r0(leishmaniasis, method=jaxr0.TimeAveraged())


def main() -> None:
    print("| source | quantity | published | jaxr0 |\n|---|---|---|---|")
    for source, quantity, published, ours in figures():
        print(f"| {source} | {quantity} | {published} | {', '.join(f'{x:.5g}' for x in np.ravel(ours))} |", flush=True)


if __name__ == "__main__":
    main()
