"""Measles in France, 2008-2011 (Bacaër and Ait Dads 2014): R0 with its interval, and outbreak risk by month."""

import jax
import numpy as np
import study

import jaxr0

FREE = ["initial_exposed", "epsilon", "phase", "transmission_rate"]
PAPER = jaxr0.models.Measles()
MID_MONTHS = np.arange(12) + 0.5


def simulated_cases() -> jaxr0.Cases:
    months = np.arange("2008-01", "2011-09", dtype="datetime64[M]")
    expected = jaxr0.simulate(PAPER, np.arange(44.0)).incidence["recovery"]
    return jaxr0.Cases(months[:-1], months[1:], study.scattered(expected, 5))


def risk(model: jaxr0.Model) -> jax.Array:
    return jaxr0.outbreak_probability(model, MID_MONTHS, {"E": 1})


def main(arguments: list[str] | None = None) -> None:
    options = study.parser(__doc__, "monthly counts for France from January 2008").parse_args(arguments)
    report = study.Report("france_measles", options, panels=2)
    cases = jaxr0.read_cases(options.data).between("2008-01-01", "2011-08-01") if options.data else simulated_cases()
    fit = lambda **chosen: jaxr0.fit(PAPER, cases, origin="2008-01-01", **chosen)

    at_paper, paper = fit(free=[], starts=1), study.values_of(PAPER, FREE)
    absolute = fit(free=FREE, likelihood=jaxr0.LeastAbsolute())
    report.add("Absolute errors", absolute, paper | {"loss": np.nansum(np.abs(at_paper.predict() - cases.counts))})

    result = fit(free=FREE)
    risks = result.interval(risk, method="robust")
    worst = int(np.argmax(risks.estimate))
    rows = {f"R0 ({method})": result.interval(jaxr0.r0, method=method) for method in ("profile", "robust")}
    rows[f"risk in month {worst + 1} (robust)"] = result.interval(lambda model: risk(model)[worst], method="robust")
    report.add("Negative binomial", result, paper | at_paper.estimates | {"loss": at_paper.loss}, **rows)

    left, right = report.axes
    study.draw_paper(result.plot(left, band=result.band()), cases, at_paper.predict())
    right.fill_between(MID_MONTHS + 0.5, *risks, alpha=0.25, label="95% interval (robust)")
    right.plot(MID_MONTHS + 0.5, risks.estimate, label="fit")
    right.plot(MID_MONTHS + 0.5, risk(PAPER), "--", color="0.35", label="paper's values")
    right.set(xlabel="month of introduction", ylabel="outbreak probability from one case", xticks=range(1, 13))
    right.legend()
    report.write()


if __name__ == "__main__":
    main()
