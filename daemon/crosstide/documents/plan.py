"""A plan as it is published. Its totals are added up from its own steps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from crosstide.documents.steps import DECIMALS, Row
from crosstide.inputs.report import Notice
from crosstide.model.battery import Battery
from crosstide.model.calendar import HOUR_S, parse_utc_s
from crosstide.model.cycles import count_cycles

SCHEMA_VERSION = 1
Document = dict[str, Any]


@dataclass(frozen=True)
class Revision:
    document: Document
    # What it was made from. It is stored, never published.
    basis: dict[str, Any]

    def numbered(self, revision: int) -> "Revision":
        return Revision({**self.document, "revision": revision}, self.basis)


def plan_totals(
    battery: Battery, start_soc_mwh: float, steps: Sequence[Row], markets: Sequence[str]
) -> Document:
    hours = (
        np.array([parse_utc_s(row["end"]) - parse_utc_s(row["start"]) for row in steps]) / HOUR_S
    )

    def column(key: str) -> Any:
        # A market added or removed during the day lacks its columns in some steps.
        return np.array([row.get(key) or 0.0 for row in steps])

    def total(values: Any) -> float:
        return round(float(values.sum()), DECIMALS) + 0.0

    def energy_mwh(key: str, sign: int) -> float:
        return total(np.maximum(sign * column(key), 0) * hours)

    # A correction by measurement is no cycling.
    path_mwh = np.append(start_soc_mwh, column("soc_mwh") - column("soc_correction_mwh").cumsum())
    discharged_mwh = energy_mwh("power_mw", 1)
    return {
        "end_soc_mwh": steps[-1]["soc_mwh"],
        "revenue_eur": total(column("revenue_eur")),
        "wear_cost_eur": total(column("wear_cost_eur")),
        "charged_mwh": energy_mwh("power_mw", -1),
        "discharged_mwh": discharged_mwh,
        "cycles": count_cycles(battery, path_mwh, np.array([0, len(steps)])),
        "equivalent_full_cycles": discharged_mwh / battery.cells_to_meter / battery.capacity_mwh,
        "shortfall_mwh": float(column("shortfall_mwh").max()),
        "markets": {
            name: {
                "revenue_eur": total(column(f"{name}_revenue_eur")),
                "bought_mwh": energy_mwh(f"{name}_mw", -1),
                "sold_mwh": energy_mwh(f"{name}_mw", 1),
            }
            for name in markets
        },
    }


def shortfall_notices(steps: Sequence[Row], envelopes: Sequence[Row]) -> Iterator[Notice]:
    short = [row for row in steps if row["shortfall_mwh"]]
    if short:
        worst_mwh = max(row["shortfall_mwh"] for row in short)
        message = (
            f"shortfall: the charge is up to {worst_mwh:.4g} MWh outside its minimum, a block or "
            f"the end target between {short[0]['start']} and {short[-1]['end']}"
        )
        yield Notice(code="shortfall", message=message)
    weak = [row for row in envelopes if row["blocked_unavailable_mw"]]
    if weak:
        worst_mw = max(row["blocked_unavailable_mw"] for row in weak)
        message = (
            f"shortfall: up to {worst_mw:.4g} MW of the blocked power is not available, "
            f"first in the step from {weak[0]['start']}"
        )
        yield Notice(code="power_shortfall", message=message)
