"""Which solver to use, and for how long."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from crosstide.model.arrays import Bools, Floats

SolverName = Literal["auto", "milp", "dp"]


@dataclass(frozen=True)
class SolverOptions:
    """How to solve. The time limit and the gap apply to each horizon that the MILP solves."""

    name: SolverName = "auto"
    time_limit_s: float = 60.0
    # A wider gap would swallow the tie-break, and with it the least throughput.
    mip_gap: float = 1e-9
    # A search for a mere guess ends after so many nodes. Unlike a time, that is the same anywhere.
    most_nodes: int | None = None
    # Asked during a MILP's search. Once it says yes, the solve ends in SupersededError.
    is_superseded: Callable[[], bool] | None = field(default=None, compare=False)

    def is_unproven(self, gap: Floats) -> Bools:
        """Return whether the time limit left a wider gap than was asked for, beyond rounding."""
        return gap > max(self.mip_gap, 1e-4)
