import re

from tests.examples import near


def test_the_demo_reaches_the_best_known_london_optimum_and_overwrites_nothing(jaxr0_, tmp_path):
    (tmp_path / "london_measles.png").write_text("mine")
    code, printed, _ = jaxr0_("demo")
    assert code == 0
    number = lambda label: float(re.search(rf"{label} +([\d.]+)", printed)[1])
    assert number("Loss") == near(2643.73, abs=0.05)
    expected = {"transmission_rate": 29.24 / 5, "epsilon": 0.0695, "phase": 0.702, "reporting": 0.552, "R0": 29.2}
    assert {name: number(name) for name in expected} == near(expected, rel=2e-3)
    low, high = map(float, re.search(r"R0 +[\d.]+ +([\d.]+) to ([\d.]+)", printed).groups())
    assert 20 < low < 29.2 < high < 40 and "95% interval (robust)" in printed
    assert (tmp_path / "london_measles.png").read_text() == "mine"
    assert (tmp_path / "london_measles-2.png").read_bytes().startswith(b"\x89PNG")
