"""Fit the seasonal measles model of Bacaër and Ait Dads (2014), and set the result beside the paper's values."""

import argparse

import numpy as np

import jaxr0

FREE = ["initial_exposed", "epsilon", "phase", "transmission_rate"]


def simulated_cases() -> jaxr0.Cases:
    months = np.arange(44.0)
    expected = jaxr0.simulate(jaxr0.models.Measles(), months).incidence["recovery"]
    return jaxr0.Cases(months[:-1], months[1:], np.random.default_rng(0).poisson(expected))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="monthly counts for France from January 2008")
    path = parser.parse_args().data
    cases = jaxr0.read_cases(path).between("2008-01-01", "2011-08-01") if path else simulated_cases()
    print(f"Counts: {path or 'SIMULATED from the published values'}")

    paper = jaxr0.models.Measles()
    result = jaxr0.fit(paper, cases, free=FREE, likelihood=jaxr0.LeastAbsolute(), origin="2008-01-01" if path else None)
    by_month = jaxr0.simulate(paper, np.arange(44.0)).incidence["recovery"]
    months = (cases.start.astype("datetime64[M]") - np.datetime64("2008-01")) if path else cases.start
    paper_loss = np.nansum(np.abs(by_month[months.astype(int)] - cases.counts))
    rows = [(name, getattr(paper, name), result.estimates[name]) for name in FREE]
    rows += [("R0", jaxr0.r0(paper), jaxr0.r0(result.model)), ("sum of |errors|", paper_loss, result.loss)]
    print(f"{'':20}{'paper':>12}{'fit':>12}")
    for name, before, after in rows:
        print(f"{name:20}{float(before):12.6g}{float(after):12.6g}")


if __name__ == "__main__":
    main()
