"""An R0 solution as a pandas table."""

from typing import TYPE_CHECKING

import numpy as np

from jaxr0._core.checks import Status
from jaxr0._dynamics.tables import holds_numbers

if TYPE_CHECKING:
    import pandas as pd
    from jax import Array

    from .reproduction import R0Solution


def solution_table(solution: "R0Solution") -> "pd.DataFrame":
    import pandas as pd

    statuses = [Status(code).name for code in np.ravel(solution.status)]
    return pd.DataFrame({"r0": np.ravel(solution.value), "error": np.ravel(solution.error), "status": statuses})


def before_switch(times: "Array | None", prefix: str = "") -> str:
    """The words for an R0 that holds only until a switch. A batch of models may have several times."""
    if times is None:
        return ""
    distinct = np.unique(times)
    return f"{prefix}before the switch" + (f" at t = {distinct[0]:.6g}" if distinct.size == 1 else "")


def solution_shown(solution: "R0Solution") -> "tuple[str, pd.DataFrame] | None":
    if not holds_numbers(solution):
        return None
    counted = f", counting the flows: {', '.join(solution.new_infections)}" if solution.new_infections else ""
    return f"R0Solution{before_switch(solution.before, ' ')}{counted}", solution_table(solution)
