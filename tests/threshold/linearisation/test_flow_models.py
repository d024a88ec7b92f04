import numpy as np
import pytest

from benchmarks.flow_models.drawing import draw
from benchmarks.flow_models.judge import RIGHT, UNDECIDED, WRONG, judge
from benchmarks.flow_models.structures import STRUCTURES, season
from benchmarks.flow_models.trial import trial

# With one infected compartment and steady hosts, the seasons average out.
CLOSED_FORMS = {
    "closed_some_immune": lambda p: p.beta * (1 - p.immune) / p.gamma,
    "guard_states_maximum": lambda p: p.beta / (p.gamma + p.mu),
    "births_growing": lambda p: p.beta * (1 - p.share) / (p.gamma + p.mu),
    "strain_cross_immune": lambda p: p.beta / p.resident_r0 / (p.gamma + p.mu),
}


def verdicts(name, factors, settling=None, rounds=5):
    structure = STRUCTURES[name].but(seasonal=True)
    models = draw(name, structure, len(factors))
    claims = np.asarray(CLOSED_FORMS[name](models.p)) * factors
    return judge(models, claims, settling or structure.settling, structure.cycle, rounds).tolist()


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_judge_passes_a_closed_form_and_fails_a_small_error(name):
    assert verdicts(name, [1, 1, 1.001, 0.999, 1.0001, 0.5, 0]) == 2 * [RIGHT] + 5 * [WRONG]


def test_the_judge_follows_the_stages_of_a_delay():
    structure = STRUCTURES["delay_latency"].but(seasonal=False)
    models = draw("delay_latency", structure, 2)
    p = models.p
    exact = np.asarray(p.beta * season(p, 0) / (p.gamma + p.mu) / (1 + p.mu / (3 * p.sigma)) ** 3)
    assert judge(models, exact * [1, 1.001], structure.settling).tolist() == [RIGHT, WRONG]


def test_the_judge_does_not_decide_before_the_hosts_have_settled():
    assert verdicts("guard_states_maximum", [1, 1, 1], settling=1, rounds=3) == 3 * [UNDECIDED]


def test_the_judge_does_not_decide_on_part_of_a_cycle():
    """This also shows that the resident strain of the structure really takes two years to repeat."""
    structure = STRUCTURES["strain_cycling"]
    models, far_too_large = draw("strain_cycling", structure, 3), np.full(3, 1000.0)
    assert judge(models, far_too_large, structure.settling, 1, rounds=3).tolist() == 3 * [UNDECIDED]
    assert judge(models, far_too_large, structure.settling, 2).tolist() == 3 * [WRONG]


def test_draws_are_seeded_and_span_the_sizes_and_units():
    few, many, other = (draw("vectors", STRUCTURES["vectors"], *how).p for how in [(2, 0), (500, 0), (2, 1)])
    assert np.array_equal(few.size, many.size[:2]) and not np.array_equal(few.size, other.size)
    assert many.size.min() < 1e-8 and many.size.max() > 1e8 and len(STRUCTURES) >= 50
    assert len({draw(name, structure, 1).time_unit for name, structure in STRUCTURES.items()}) == 4


QUICK = ["guard_incidence", "vectors_full_cycle", "guard_states_relu"]
LARGER = ["school_terms", "vaccine_seasonal", "vectors_larvae", "reservoir_water", "strain_escape", "delay_infectious"]


@pytest.mark.parametrize(
    ("name", "count"), [*((name, 10) for name in QUICK), *(pytest.param(n, 40, marks=pytest.mark.slow) for n in LARGER)]
)
def test_r0_is_the_threshold_of_a_plain_simulation(name, count):
    result = trial(name, count, seed=1)
    assert result.verdicts.tolist() == count * [RIGHT], result.refusals
