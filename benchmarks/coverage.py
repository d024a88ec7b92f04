"""How often the 95% interval for R0 holds the truth, over simulated data sets like France's 43 months of measles."""

import argparse
import warnings

import numpy as np
from scipy import signal, stats

import jaxr0

from .measuring import machine

TRUTH = jaxr0.models.Measles(initial_exposed=7.256, epsilon=0.1176, phase=-0.41, transmission_rate=6.2808)
FREE = ["initial_exposed", "epsilon", "phase", "transmission_rate"]
DISPERSION, MONTHS = 2.555, np.arange(44.0)


def simulated(mean: np.ndarray, correlation: float, random: np.random.Generator) -> jaxr0.Cases:
    """Each count is negative binomial; a normal AR(1) process links each to the next."""
    noise = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], random.normal(size=100 + mean.size))
    counts = stats.nbinom.ppf(stats.norm.cdf(noise[100:]), DISPERSION, DISPERSION / (DISPERSION + mean))
    return jaxr0.Cases(MONTHS[:-1], MONTHS[1:], counts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=1000, help="data sets for Wald and robust intervals")
    parser.add_argument("--slow-sets", type=int, default=200, help="the first so many also get profile and bootstrap")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    mean, truth = np.asarray(jaxr0.simulate(TRUTH, MONTHS).incidence["recovery"]), float(jaxr0.r0(TRUTH))
    print(f"{machine()}\n| lag-1 correlation | method | simulated data sets | coverage | median width |")
    for correlation, methods in ((0, ("wald", "robust", "profile", "bootstrap")), (0.67, ("wald", "robust"))):
        random = np.random.default_rng(0)
        data = [simulated(mean, correlation, random) for _ in range(options.sets)]
        fits = jaxr0.fit_many(jaxr0.models.Measles(), data, free=FREE, starts=1, rtol=1e-7)
        for method in methods:
            chosen = fits if method in ("wald", "robust") else fits[: options.slow_sets]
            ends = [
                tuple(one.interval(jaxr0.r0, method=method, draws=79, seed=seed)) if one else (np.nan, np.nan)
                for seed, one in enumerate(chosen)
            ]
            low, high = np.array(ends).T  # a failed fit counts as a miss
            share, width = np.mean((low <= truth) & (truth <= high)), np.nanmedian(high - low)
            print(f"| {correlation} | {method} | {len(chosen)} | {share:.1%} | {width:.4f} |", flush=True)


if __name__ == "__main__":
    main()
