"""R0 and its gradient for a seasonal SEIR model with a contact matrix, as the groups multiply."""

import resource
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxr0
from jaxr0 import Flow

from .measuring import best_of, machine
from .scipy_peer import floquet_r0

ONSET, RECOVERY = 1 / 8, 1 / 5


class Groups(jaxr0.Model):
    contacts: Array  # [i, j]: infections in group i per day, per infectious person in group j
    epsilon: float = 0.3

    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")
    period = 365.0

    def flows(self, t: Array, y: Mapping[str, Array]) -> dict[str, Flow]:
        season = 1 + self.epsilon * jnp.cos(2 * jnp.pi * t / self.period)
        return {
            "infection": Flow("S", "E", season * y["S"] * (self.contacts @ y["I"])),
            "onset": Flow("E", "I", ONSET * y["E"]),
            "recovery": Flow("I", "R", RECOVERY * y["I"]),
        }

    def initial_state(self) -> dict[str, Array]:
        return {"S": jnp.ones(len(self.contacts))}


def scipy_r0(contacts: np.ndarray) -> float:
    new, rest = np.kron([[0, 1], [0, 0]], contacts), np.kron([[ONSET, 0], [-ONSET, RECOVERY]], np.eye(len(contacts)))
    return floquet_r0(lambda t: (1 + 0.3 * np.cos(2 * np.pi * t / 365)) * new, lambda t: rest, [0, 365])


def report(groups: int) -> str:
    contacts = np.random.default_rng(0).lognormal(0, 1, (groups, groups)) * 0.2 / groups + 0.1 * np.eye(groups)
    model = Groups(jnp.asarray(contacts))
    seconds, value = best_of(3, lambda: jaxr0.r0(model))
    gradient = best_of(2, lambda: jax.grad(jaxr0.r0)(model))[0]
    # The matrix enters only through its own spectral radius, so one group gives the exact answer.
    exact = scipy_r0(np.abs(np.linalg.eigvals(contacts)).max(keepdims=True)[None])
    line = f"{groups:5} groups  R0 {seconds:7.4f} s  gradient {gradient:7.4f} s  error {abs(value / exact - 1):.0e}"
    if groups > 100:
        return line
    peer = best_of(2, lambda: scipy_r0(contacts))[0]
    return f"{line}  SciPy {peer:6.2f} s  {peer / seconds:5.0f} ×"


def main() -> None:
    print(machine())
    for groups in (10, 100, 1000):
        print(report(groups), flush=True)
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")


if __name__ == "__main__":
    main()
