"""An offer of reserves as it is published: its ladders, and the plan that it expects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from crosstide.config.root import Config
from crosstide.documents.bid_sheet import Sheet, sheet_of
from crosstide.documents.plan import Head, Kind, after
from crosstide.documents.steps import StepTable
from crosstide.forecasting.forecaster import Forecast
from crosstide.inputs.series import Inputs
from crosstide.model.calendar import ONE_DAY
from crosstide.output import csv_text
from crosstide.trading.reserves.awards import hours_of
from crosstide.trading.reserves.ladders import Ladder, Offered
from crosstide.trading.reserves.market import size_notices

_RUNG_COLUMNS = (
    *("reserve", "direction", "start", "end"),
    *("volume_mw", "price_eur_per_mw_h", "price_eur_per_mw"),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class ReserveOffer(Sheet):
    """Its steps and totals are those expected if each block clears at its forecast price."""

    KIND = "offers"

    kind: Literal["offers"] = after("schema_version")
    ladders: Sequence[Ladder] = after("credits")
    """One for each block of each reserve, in order of time."""


def reserve_offer(
    config: Config,
    head: Head,
    forecast: Forecast,
    offered: Offered,
    credits: Sequence[str],
    inputs: Inputs,
) -> ReserveOffer:
    """Return the offer as a document. `inputs` give the latest demand known at its gate."""
    expected, gate_s = offered.expected, config.offer_gate_s(head.day)
    notices = [*offered.notices, *size_notices(config, inputs, [head.day - ONE_DAY])]
    steps, forecast = StepTable.of(expected), forecast.with_notices(inputs)
    sheet = sheet_of(config, head, gate_s, forecast, expected, steps, credits, (), notices)
    return ReserveOffer(**vars(sheet), kind="offers", ladders=offered.ladders)


def document_csv(kind: Kind, wire: Mapping[str, Any]) -> str:
    """Return a document as CSV: a row for each step, or for each rung of an offer."""
    if kind != "offers":
        return csv_text(wire["steps"])
    rows = [
        {
            **ladder,
            **rung,
            "price_eur_per_mw": round(rung["price_eur_per_mw_h"] * hours_of(ladder), 2),
        }
        for ladder in wire["ladders"]
        for rung in ladder["rungs"]
    ]
    return csv_text(rows, _RUNG_COLUMNS)
