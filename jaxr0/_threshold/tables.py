"""An R0 solution as a pandas table."""

from typing import TYPE_CHECKING

import numpy as np

from .._core.checks import Status
from .._dynamics.tables import holds_numbers

if TYPE_CHECKING:
    import pandas as pd

    from .reproduction import R0Solution


def solution_table(solution: "R0Solution") -> "pd.DataFrame":
    import pandas as pd

    statuses = [Status(code).name for code in np.ravel(solution.status)]
    return pd.DataFrame({"r0": np.ravel(solution.value), "error": np.ravel(solution.error), "status": statuses})


def solution_shown(solution: "R0Solution") -> "tuple[str, pd.DataFrame] | None":
    if not holds_numbers(solution):
        return None
    counted = f", counting the flows: {', '.join(solution.new_infections)}" if solution.new_infections else ""
    return f"R0Solution{counted}", solution_table(solution)
