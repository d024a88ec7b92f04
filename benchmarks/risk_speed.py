"""The time for a year's curve of outbreak risk, beside a SciPy backward integration, at a relative error of 1e-6."""

import numpy as np
from scipy.integrate import solve_ivp

import jaxr0

from .measuring import best_of, machine, timed

# The default transmission rate, and one just above the threshold.
MEASLES = {"R0 = 1.055": 6.42, "R0 = 1.001": 6.42 * 1.001 / 1.0554129912}


def scipy_measles(transmission: float, months: np.ndarray, rtol: float = 1e-8, settled: float = 3e-7) -> np.ndarray:
    """Back a year at a time from certainty, until the geometric tail of the changes is below `settled`."""
    onset, recovery, death = 30 / 8, 30 / 5, 1 / 840

    def slope(t: float, y: np.ndarray) -> list[float]:
        births = transmission * (1 + 0.33 * np.cos(2 * np.pi * (t / 12 + 0.07)))
        return [(onset + death) * y[0] - onset * y[1], (recovery + death) * y[1] - (1 - y[1]) * births * y[0]]

    year = lambda y, times: solve_ivp(slope, (12, 0), y, "LSODA", times, rtol=rtol, atol=1e-30).y
    y, change = np.ones(2), np.inf
    while True:
        earlier = year(y, [0])[:, 0]
        last, change, y = change, abs(earlier[0] / y[0] - 1), earlier
        if change < last and change / (1 - change / last) < settled:
            return year(y, months[::-1])[0, ::-1]


def compare(label: str, transmission: float, months: np.ndarray) -> None:
    model = jaxr0.models.Measles(transmission_rate=transmission)
    truth = scipy_measles(transmission, months, rtol=1e-12, settled=1e-9)
    # In turns, so that a busy spell on the machine falls on both.
    risk = lambda: jaxr0.outbreak_probability(model, months, {"E": 1})
    turns = [(timed(lambda: scipy_measles(transmission, months)), best_of(20, risk)) for _ in range(8)]
    (peer, theirs), (seconds, ours) = (min(runs, key=lambda run: run[0]) for runs in zip(*turns, strict=True))
    errors = [np.max(np.abs(np.asarray(values) / truth - 1)) for values in (theirs, ours)]
    print(
        f"{label}, {months.size:3} dates  SciPy {peer * 1e3:6.0f} ms, error {errors[0]:.0e}  "
        f"jaxr0 {seconds * 1e3:5.1f} ms, error {errors[1]:.0e}  {peer / seconds:5.0f} ×"
    )


def main() -> None:
    print(machine())
    first = timed(lambda: jaxr0.outbreak_probability(jaxr0.models.Measles(), np.arange(12.0), {"E": 1}))[0]
    print(f"first call {first:.1f} s")
    for label, transmission in MEASLES.items():
        for dates in (12, 365):
            compare(label, transmission, np.arange(dates) * 12 / dates)


if __name__ == "__main__":
    main()
