"""What a solver gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from crosstide.model.arrays import Floats


@dataclass(frozen=True, eq=False)
class Dispatch:
    """A solver's own account of its answer, which the check then recomputes."""

    # (m, n) Power per market at the meter, positive when discharging.
    market_mw: Floats
    # (n,) The charge at the end of each step.
    soc_mwh: Floats
    # (n,) Before wear.
    revenue_eur: Floats
    # Per day: the solver's name, the time it took, and the relative gap that it proved.
    solvers: tuple[str, ...]
    solve_s: Floats
    gap: Floats

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(
            market_mw=np.concatenate([part.market_mw for part in parts], axis=1),
            soc_mwh=np.concatenate([part.soc_mwh for part in parts]),
            revenue_eur=np.concatenate([part.revenue_eur for part in parts]),
            solvers=tuple(name for part in parts for name in part.solvers),
            solve_s=np.concatenate([part.solve_s for part in parts]),
            gap=np.concatenate([part.gap for part in parts]),
        )
