"""Leishmaniasis in Imintanoute (Bacaër and Guernaoui 2006): the gamma delay, transmission, and loss of immunity."""

import numpy as np
import study

import jaxr0

ORIGIN = np.datetime64("2000-01")
FREE = {
    "delay_mean": (3, 10),
    "delay_sd": (0.8, 3),
    "vector_infection_rate": (0.1, 10),
    "host_infection_rate": (1e3, 2e5),
    "waning_rate": (0.005, 0.5),
}


def simulated_cases(model: jaxr0.Model) -> jaxr0.Cases:
    months = np.arange(61)
    expected = jaxr0.simulate(model, months).incidence["report"]
    return jaxr0.Cases(ORIGIN + months[:-1], ORIGIN + months[1:], study.scattered(expected, 30))


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__, "monthly counts from January 2000 or later")
    parser.add_argument("--traps", type=float, nargs=12, metavar="N", help="sandflies trapped on the 1st of each month")
    options = parser.parse_args(arguments)
    report = study.Report("leishmaniasis", options)
    paper = jaxr0.models.Leishmaniasis(**({"trap_counts": options.traps} if options.traps else {}))
    if not options.traps:
        print("Sandflies: an illustrative season, since the paper only draws its own.")
    cases = jaxr0.read_cases(options.data) if options.data else simulated_cases(paper)

    start = paper.replace(delay_mean=5, delay_sd=2, vector_infection_rate=2, host_infection_rate=1e4, waning_rate=0.15)
    shared = {"origin": ORIGIN, "rtol": 1e-6}
    result = jaxr0.fit(start, cases, free=FREE, starts=4, **shared)
    at_paper = jaxr0.fit(paper, cases, free=[], starts=1, **shared)
    # Few sandflies are ever infected, so the counts see little but the product of the two rates.
    product = lambda model: model.vector_infection_rate * model.host_infection_rate
    values = study.values_of(paper, FREE) | at_paper.estimates | {"loss": at_paper.loss, "product": product(paper)}
    report.add("Negative binomial", result, values, product=result.interval(product))
    study.draw_paper(result.plot(report.axes[0]), cases, at_paper.predict())
    report.write()


if __name__ == "__main__":
    main()
