"""Compute values.json with NumPy and SciPy alone: `make constants`.

Each model is written out again here from its equations, so that a mistake in jaxr0 cannot reach its own reference.
"""

import functools
import itertools
import json
from pathlib import Path

import numpy as np
from scipy import integrate, linalg, optimize, special

OUTPUT = Path(__file__).with_name("values.json")
DIGITS = 11  # the solvers below are asked for 12
TAU = 2 * np.pi


def solve(slope, span, start, method="DOP853", **options):
    options = {"rtol": 1e-12, "atol": 1e-22} | options
    solution = integrate.solve_ivp(slope, span, np.array(start, float), method, **options)
    assert solution.success, solution.message
    return solution


def root(function, low, high):
    return optimize.brentq(function, low, high, xtol=1e-14, rtol=1e-13)


def slope_at(function, x, step):
    """The central difference of fourth order."""
    return (8 * (function(x + step) - function(x - step)) - function(x + 2 * step) + function(x - 2 * step)) / 12 / step


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def season(t, epsilon, period=365, phase=0):
    return 1 + epsilon * np.cos(TAU * t / period - phase)


def log_multiplier(matrix, period, jumps=()):
    """Of x' = matrix(t) x. With jumps the matrix must be constant between them."""
    size = len(matrix(0))
    monodromy, log_scale = np.eye(size), 0.0
    for start, end in itertools.pairwise(np.union1d(np.linspace(0, period, 9), jumps)):
        if len(jumps):
            across = linalg.expm(matrix((start + end) / 2) * (end - start))
        else:
            slope = lambda t, x: (matrix(t) @ x.reshape(size, size)).ravel()
            across = solve(slope, (start, end), np.eye(size).ravel()).y[:, -1].reshape(size, size)
        monodromy = across @ monodromy
        log_scale, monodromy = log_scale + np.log(monodromy.max()), monodromy / monodromy.max()
    return log_scale + np.log(radius(monodromy))


def floquet_r0(F, V, period, jumps=()):
    """The R at which x' = (F / R - V) x has a multiplier of 1."""
    F_at, V_at = (lambda t, rates=rates: np.array(rates(t), float) for rates in (F, V))
    excess = functools.cache(lambda s: log_multiplier(lambda t: F_at(t) * np.exp(-s) - V_at(t), period, jumps))
    times = np.linspace(0, period, 365, endpoint=False)
    low = high = np.log(radius(sum(map(F_at, times)) @ np.linalg.inv(sum(map(V_at, times)))))
    while excess(low) < 0:
        low, high = low - 0.3, low
    while excess(high) > 0:
        low, high = high, high + 0.3
    return np.exp(root(excess, low, high))


def fourier_r0(coefficient, transform, period, modes):
    """The spectral radius of u ↦ p(t) ∫ g(x) u(t - x) dx, from p's Fourier coefficients and g's Laplace transform."""
    k = np.arange(-modes, modes + 1)
    return radius(coefficient(k[:, None] - k) * transform(1j * TAU * k / period + 1e-30))


def outbreak_chances(births, rest, period, times, years=30):
    """The periodic solution of -Y' = (1 - Y) birthsᵀY - restᵀY, with a row for each type."""
    slope = lambda t, y: np.transpose(rest(t)) @ y - (1 - y) * (np.transpose(births(t)) @ y)
    settled = solve(slope, (years * period, period), np.ones(len(rest(0)))).y[:, -1]
    return solve(slope, (period, 0), settled, t_eval=times[::-1]).y[:, ::-1]


def seir(contact, onset=1 / 8, recovery=1 / 5, death=0):
    return lambda t: [[0, contact(t)], [0, 0]], lambda t: [[onset + death, 0], [-onset, recovery + death]]


def stepped_seir_r0(times, values, **rates):
    return floquet_r0(*seir(lambda t: values[np.searchsorted(times, t, "right") - 1], **rates), 365, times)


def hard_cases():
    alternating = lambda t: [[0, 3], [0, 0]] if t < 0.5 else [[0, 0], [3, 0]]
    patches = lambda t: np.diag([0.3 * season(t, 0.9), 0.3003 * season(t, -0.9)])
    travel = 1e-6 * np.array([[1, -1], [-1, 1]])
    return {
        "huge": floquet_r0(*seir(lambda t: 200 * season(t, 0.5)), 365),
        "stiff": floquet_r0(*seir(lambda t: 0.001 * season(t, 0.8), 24, 1 / 3650), 365),
        "school_terms": stepped_seir_r0([7, 100, 116, 200, 252, 300, 308, 356], [4, 1.5] * 4),
        "short_season": stepped_seir_r0([100, 120], [20, 0], onset=0.5, recovery=0.5),
        "frozen_r0_always_zero": floquet_r0(alternating, lambda t: np.eye(2), 1, [0.5]),
        "weakly_coupled_patches": floquet_r0(patches, lambda t: 0.2 * np.eye(2) + travel, 365),
    }


def birth_pulse_r0():
    """With one infected compartment R0 is the ratio of the mean rates."""
    slope = lambda t, y: [(np.exp(-130 * np.cos(np.pi * t) ** 2) / special.i0e(65) - 1) * y[0], y[0]]
    return 0.026 * solve(slope, (0, 1), [1000, 0], max_step=0.02).y[1, -1] / 13


def seasonal_capacity_r0():
    logistic = lambda t, s: 0.1 * s * (1 - s / (2e4 * season(t, 0.5)))
    vectors = solve(logistic, (-365, 365), [2e4], dense_output=True).sol
    return floquet_r0(lambda t: [[0, 0.1], [0, 0]], lambda t: [[1 / 6, 0], [-1.5e-5 * vectors(t)[0], 0.1]], 365)


def vaccinated_seirs():
    slope = lambda t, v: 2 * season(t, 1, 1) * (1 - v) - (0.5 + 1 / 70) * v
    vaccinated = solve(slope, (-14, 1), [0.8], dense_output=True).sol
    return {"r0": floquet_r0(*seir(lambda t: 300 * season(t, 0.3, 1) * (1 - vaccinated(t)[0]), 45, 50, 1 / 70), 1)}


def cholera():
    V = lambda t: [[0.2, 0], [-10, 0.33 * season(t, 0.9)]]
    return {"r0": floquet_r0(lambda t: [[0, 0.5 * 1e4 / 1e6], [0, 0]], V, 365)}


def ross_malaria():
    return {"r0": floquet_r0(lambda t: [[0, 500 * season(t, 0.6, 1)], [0, 0]], lambda t: [[50, 0], [-20, 4]], 1)}


def measles():
    F, V = seir(lambda t: 6.42 * season(t, 0.33, 12, -0.07 * TAU), 30 / 8, 30 / 5, 1 / 840)
    return {
        "r0": floquet_r0(F, V, 12),
        "growth_rate": log_multiplier(lambda t: np.subtract(F(t), V(t)), 12) / 12,
        "monthly_risk": dict(zip("EI", outbreak_chances(F, V, 12, np.arange(12)), strict=True)),
    }


def chikungunya():
    """The infected compartments are e, i, E and I."""
    people, most = 785_000, 1.2 / 7 * 785_000 * 4
    p0, epsilon, bites = 0.53 * most, 0.94 / 1.06, 1 / 4 / people
    vectors = lambda t: p0 * season(t, epsilon, 364, TAU / 12)
    V = np.diag([1 / 7 + 1 / 30, 1 / 30, 1 / 4, 1 / 7]) - np.diag([1 / 7, 0, 1 / 4], -1)
    F = lambda t: np.array([[0, 0, 0, bites * vectors(t)], [0, 0, 0, 0], [0, 1 / 4, 0, 0], [0, 0, 0, 0]])

    def r0(epsilon=epsilon, death=1 / 30):
        cycle = lambda z: 1 / 7 / (z + 1 / 7 + death) / 4 / (z + death) / 4 / (z + 1 / 4) / (z + 1 / 7)
        return fourier_r0(lambda k: bites * p0 * ((k == 0) + epsilon / 2 * (abs(k) == 1)), cycle, 364, 24)

    def epidemic(t, y):
        e, i, E, I, onsets = y
        new = [bites * (vectors(t) - e - i) * I, 0, bites * i * (people - E - onsets), 0]
        return [*(new - V @ y[:4]), E / 4]

    weeks = 28 + 7 * np.arange(54)
    onsets = np.diff(solve(epidemic, weeks[[0, -1]], [0, 0, 1, 0, 0], t_eval=weeks).y[-1])
    return {
        "r0": r0(),
        "growth_rate": log_multiplier(lambda t: F(t) - V, 364) / 364,
        "slope_by_epsilon": slope_at(r0, epsilon, 1e-3),
        "elasticity_to_vector_death": slope_at(lambda x: np.log(r0(death=np.exp(x) / 30)), 0, 1e-3),
        "curvature_without_seasons": slope_at(lambda x: slope_at(r0, x, 5e-3), 0, 5e-3),
        "onsets_in_weeks_0_22_31_52": onsets[[0, 22, 31, 52]],
        "quarterly_risk": outbreak_chances(F, lambda t: V, 364, [0, 91, 182, 273], years=5)[2],
    }


def fixed_duration_sir():
    contact = lambda k: (k == 0) + 0.25 * (abs(k) == 1)
    r0 = lambda duration: fourier_r0(contact, lambda z: -np.expm1(-z * duration) / z, 1, 24)
    return {"r0": r0(1), "r0_by_duration": {str(duration): r0(duration) for duration in (0.2, 0.5, 1, 1.2)}}


def two_phase_seir():
    people, contact = 65e6, (1 + 0.225) * (1 + 0.225 / 0.25)
    slope = lambda t, y: [contact * (1 - y.sum() / people) * y[1] - y[0] / 4, y[0] / 4 - y[1], y[1]]
    E, I, R = solve(slope, (0, 43.2), [1, 0, 0]).y[:, -1]

    def removed(q):
        excess = lambda later: later - E - I + (people - E - I - R) * np.expm1(-contact / q / people * later)
        return R + root(excess, 1, people)

    return {
        "r0": contact,
        "removed_at_switch": R,
        "share_removed_without_lockdown": removed(1) / people,
        "removed_by_q": {f"{q:g}": removed(q) for q in (1.5, 2, 2.3275, 3, 10, 1e15)},
    }


def gamma_stages(mean, sd):
    """The entry vector and the matrix of rates of a chain whose total time has this gamma law.

    A fractional shape a is an exponential time scaled by a Beta(a, 1 - a) number, here on Gauss's nodes.
    """
    rate, (whole, part) = mean / sd**2, divmod((mean / sd) ** 2, 1)
    chain = rate * (np.eye(int(whole), k=-1) - np.eye(int(whole)))
    if not part:
        return np.eye(len(chain))[0], chain
    with np.errstate(divide="ignore", invalid="ignore"):  # in a branch that SciPy discards
        nodes, weights = special.roots_jacobi(24, -part, part - 1)
    rates = 2 * rate / (1 + nodes)
    matrix = linalg.block_diag(-np.diag(rates), chain)
    matrix[len(rates), : len(rates)] = rates
    return np.append(weights / weights.sum(), np.zeros(len(chain))), matrix


def leishmaniasis():
    counts, surviving = np.array([0, 0, 0, 0, 0, 0, 0.2, 1, 0.45, 0.25, 0.1, 0]), np.exp(-3)
    emergence = np.maximum(3 * (np.roll(counts, -1) - surviving * counts) / (1 - surviving), 0)
    following = lambda flies, rate: surviving * flies + (1 - surviving) * rate / 3
    flies = np.array(list(itertools.accumulate(np.tile(emergence, 3), following, initial=0))[24:36])

    def flies_coefficient(k):
        z = 1j * TAU * k / 12 + 1e-30
        return np.fft.fft(emergence)[k % 12] / 12 * -np.expm1(-z) / z / (z + 3)

    def r0(mean, sd, modes=160):
        scale = sd**2 / mean
        cycle = lambda z: 1.1 / 800 * 16_230 / (z + 3) * -np.expm1(-mean / scale * special.log1p(scale * z)) / z
        return np.sqrt(fourier_r0(flies_coefficient, cycle, 12, modes))

    def monthly_cases(mean, sd):
        entry, stages = gamma_stages(mean, sd)

        def slope(t, y, emerging):
            (s, i, S, R, _), I = y[:5], y[5:]
            bitten, infected, reported = 1.1 * s * I.sum() / 800, 16_230 * i * S / 800, -(stages @ I).sum()
            others = [emerging - 3 * s - bitten, bitten - 3 * i, R / 14.4 - infected, reported - R / 14.4, reported]
            return np.append(others, stages @ I + entry * infected)

        states = [np.append([flies[0], 0, 799, 0, 0], entry)]
        for rate in np.tile(emergence, 5):
            states.append(solve(slope, (0, 1), states[-1], "LSODA", args=(rate,), atol=1e-14).y[:, -1])
        return np.diff(np.array(states)[:, 4])[[5, 14, 25, 49, 59]]

    return {
        "emergence": emergence,
        "vectors_in_months_0_7_9": flies[[0, 7, 9]],
        "r0": r0(6, 1.5),
        "r0_by_law": {str(law): r0(*law) for law in ((6, 1.5), (5.3, 2.2), (4, 3.5))},
        "averaged_r0": r0(6, 1.5, modes=0),
        "slopes": [slope_at(lambda mean: r0(mean, 1.5), 6, 0.01), slope_at(lambda sd: r0(6, sd), 1.5, 0.01)],
        "cases_in_months_5_14_25_49_59": {str(law): monthly_cases(*law) for law in ((6, 1.5), (5.3, 2.2))},
    }


def age_structured():
    """With continuous ages, as in the paper."""
    alive = lambda age: 1000 * np.exp(-0.0005 / 0.07 * np.expm1(0.07 * age))
    over_life = lambda function: integrate.quad(function, 0, 80, epsrel=1e-12, points=[70, 79])[0]
    hosts = over_life(alive)

    def cases_per_force(force):
        slope = lambda age, y: [np.exp(-force * age) - (12 + 0.2 * age) * y[0], alive(age) * y[0]]
        return solve(slope, (0, 80), [0, 0], "LSODA", atol=1e-16).y[1, -1]

    vectors = lambda force: 120_000 / (1 + 26 * hosts / (30 * force * cases_per_force(force)))
    force = root(lambda force: 30 * vectors(force) / hosts - force, 1e-3, 1)
    index = lambda age: (12 + 0.2 * age) * np.exp((force - 12) * (80 - age) - 0.1 * (80**2 - age**2))
    return {
        "r0": 120_000 * (30 / hosts) ** 2 / 26 * cases_per_force(0),
        "hosts": hosts,
        "force": force,
        "cases": force * cases_per_force(force),
        "vectors": vectors(force),
        "stability_index": over_life(index),
    }


def two_seasons():
    births, survival = [1.8, 0.1], [0.6, 0.45]
    earlier = lambda t, x: np.exp(births[t] * (x - 1)) * (1 + survival[t] * (x - 1))
    extinction = root(lambda x: earlier(0, earlier(1, x)) - x, 0, 0.99)
    r0 = root(lambda r: np.prod(np.divide(births, r) + survival) - 1, 1, 2)
    return {"r0": r0, "extinction": [extinction, earlier(1, extinction)]}


def rounded(value):
    if isinstance(value, dict):
        return {name: rounded(item) for name, item in value.items()}
    return [rounded(item) for item in value] if np.ndim(value) else float(f"{value:.{DIGITS}g}")


def values():
    """A built-in model's entry has the name of its class, and is for its defaults unless it says otherwise."""
    return {
        "AgeStructured": age_structured(),
        "BirthDeath": {"r0": 0.5 / 0.2},
        "Chikungunya": chikungunya(),
        "Cholera": cholera(),
        "FixedDurationSIR": fixed_duration_sir(),
        "Leishmaniasis": leishmaniasis(),
        "Measles": measles(),
        "RossMalaria": ross_malaria(),
        "SeasonalSEIR": {"r0": floquet_r0(*seir(lambda t: season(t, 0.8, TAU), 0.3, 0.99), TAU)},
        "TwoPhaseSEIR": two_phase_seir(),
        "VaccinatedSEIRS": vaccinated_seirs(),
        "hard_cases": hard_cases(),
        "demography": {"birth_pulse_r0": birth_pulse_r0(), "seasonal_capacity_r0": seasonal_capacity_r0()},
        "two_seasons": two_seasons(),
    }


if __name__ == "__main__":
    OUTPUT.write_text(json.dumps(rounded(values()), indent=1) + "\n", encoding="utf-8")
