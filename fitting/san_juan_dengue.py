"""Dengue in San Juan, three seasons, with the seasonal vector model of Bacaër (2007).

No paper fits this model to these counts, so the "paper" column holds that paper's values for
chikungunya on Réunion: its vectors per person and their swing, with the peak moved half a year.
"""

import math

import numpy as np
import study
from jax.typing import ArrayLike

import jaxr0

FIRST, LAST = np.datetime64("2001-04-30"), np.datetime64("2004-04-29")
ORIGIN, POPULATION = np.datetime64("2001-01-01"), 2.5e6
SHARES = (0.25, 1.0)


class Dengue(jaxr0.models.Chikungunya):
    """One serotype, in a population of which a share is susceptible at the start. No births."""

    susceptible_share: float = jaxr0.parameter(0.5, domain="fraction")
    period = 365.25

    def initial_state(self) -> dict[str, ArrayLike]:
        susceptible, seed = self.susceptible_share * self.population, self.initial_exposed
        return {"S": susceptible - 2 * seed, "E": seed, "I": seed, "R": self.population - susceptible}

    def disease_free(self, t: ArrayLike) -> dict[str, ArrayLike]:
        return {"S": self.population}  # R0 is for a population without immunity


_REUNION = jaxr0.models.Chikungunya()
PAPER = Dengue(
    p0=_REUNION.p0 / _REUNION.population * POPULATION,
    phase=_REUNION.phase - math.pi,
    population=POPULATION,
    initial_exposed=100,
    t0=60,  # two months before the counts, for the vectors' infections to settle
)
FREE = {"p0": (1e5, 5e6), "epsilon": (0, 0.889), "phase": None, "initial_exposed": (1, 2e4), "reporting": (1e-3, 1)}


def simulated_cases() -> jaxr0.Cases:
    weeks = np.arange(FIRST, LAST, 7)
    truth = PAPER.replace(p0=5.5e5, epsilon=0.3)
    expected = 0.05 * jaxr0.simulate(truth, (weeks - ORIGIN).astype(float)).incidence["onset"]
    return jaxr0.Cases(weeks[:-1], weeks[1:], study.scattered(expected, 8))


def main(arguments: list[str] | None = None) -> None:
    options = study.parser(__doc__, "weekly counts for San Juan that cover 2001 to 2004").parse_args(arguments)
    report = study.Report("san_juan_dengue", options)
    cases = jaxr0.read_cases(options.data).between(FIRST, LAST) if options.data else simulated_cases()
    result = jaxr0.fit(PAPER, cases, free=FREE, origin=ORIGIN)
    at_paper = jaxr0.fit(PAPER, cases, free={n: FREE[n] for n in ("initial_exposed", "reporting")}, origin=ORIGIN)

    rows = {f"{name} (robust)": result.interval(name, method="robust") for name in ("p0", "epsilon", "phase")}
    rows["R0 (robust)"] = result.interval(jaxr0.r0, method="robust")
    # The counts show R0 times the susceptible share, and not R0: other shares fit as well.
    for share in SHARES:
        start = result.model.replace(susceptible_share=share, p0=result.model.p0 * PAPER.susceptible_share / share)
        other = jaxr0.fit(start, cases, free=FREE, origin=ORIGIN, starts=4)
        rows |= {f"R0 if {share:.0%} susceptible": jaxr0.r0(other.model), f"loss if {share:.0%}": other.loss}
    paper = study.values_of(PAPER, ["p0", "epsilon", "phase"]) | {"loss": at_paper.loss}
    report.add("Negative binomial, half the people susceptible", result, paper, **rows)
    result.plot(report.axes[0], band=result.band())
    report.write()


if __name__ == "__main__":
    main()
