"""Fingerprints: short hashes that tell whether what a revision was made from has changed.

They are stored, so their spelling is part of the store's format. A fingerprint that changed with
the code would revise a frozen plan at the next start. So each class is spelt under its released
name and with its released fields, and a later field counts only where it is not at its default.
"""

import dataclasses
import hashlib
from collections.abc import Collection
from datetime import date, time
from functools import cache
from pathlib import PurePath
from typing import Any

from pydantic import BaseModel

from crosstide.config.markets import Link, Market
from crosstide.config.planning import Planning
from crosstide.config.reserves import Reserve
from crosstide.config.series import FileSpec, ProviderSpec, SumSpec, WindowSpec
from crosstide.config.site import Site
from crosstide.inputs.required import RequiredSeries
from crosstide.model.arrays import Floats, Ints
from crosstide.model.battery import Battery
from crosstide.model.blocking import Block, Blocked
from crosstide.model.events import EmergencyBlock, Outage
from crosstide.model.problem import MarketTerms, Problem
from crosstide.model.reserves import HeldReserve, ReserveTerms
from crosstide.solvers.options import SolverOptions
from crosstide.sources.provider import Query

_AMOUNTS = "floor_mwh headroom_mwh charge_mw discharge_mw"
# Each class's released name, then its released fields. `old:new` is a renamed field.
_RELEASED: dict[type, str] = {
    Battery: "Battery capacity_mwh min_soc_mwh initial_soc_mwh charge_mw discharge_mw"
    " power_limits_at charge_efficiency discharge_efficiency inverter_efficiency"
    " wear_cost_eur_per_mwh max_cycles_per_day investment_eur cycle_life calendar_life_years"
    " cycle_count",
    Market: "Market price buy_price sell_price currency per_eur route rent_eur_per_mwh"
    " product_minutes zone gate_closure lot_mw price_forecast load_forecast wind_forecast",
    Link: "Link capacity_mw import_capacity_mw efficiency flow wind wind_share reserved_mw"
    " realised_flow from_zone to_zone",
    Site: "Site",
    Reserve: "Reserve",
    ReserveTerms: "ReserveTerms",
    HeldReserve: "HeldReserve",
    Planning: "Planning price_floor_eur_per_mwh end_soc_mwh min_end_soc_mwh lookahead_hours",
    Blocked: f"Held {_AMOUNTS}",
    Block: f"Block {_AMOUNTS} name months weekdays hours dates",
    FileSpec: "FileSpec file column timezone scale date_order decimal from_zone to_zone kind",
    ProviderSpec: "ProviderSpec source scale zone from_zone to_zone kind",
    WindowSpec: "WindowSpec value months weekdays hours dates",
    SumSpec: "SumSpec",
    RequiredSeries: "Need name specs query purpose",
    Query: "Query item zone to_zone currency",
    Outage: "Outage start_s end_s link available_mw",
    EmergencyBlock: "EmergencyBlock start_s end_s held:blocked",
    MarketTerms: "MarketTerms name links efficiency rent_eur_per_mwh product_minutes",
    SolverOptions: "SolverOptions name time_limit_s mip_gap",
}
_RELEASED_STEPS = (
    "start_s end_s clock_s market_buy_eur_per_mwh market_sell_eur_per_mwh"
    " charge_limit_mw discharge_limit_mw"
    " import_room_mw export_room_mw link_flow_mw link_capacity_mw soc_floor_mwh soc_ceiling_mwh"
    " blocked_floor_mwh blocked_headroom_mwh blocked_charge_mw blocked_discharge_mw"
)


def fingerprint(*parts: object) -> str:
    return hashlib.blake2b(spelling(parts).encode(), digest_size=8).hexdigest()


def spelling(value: object) -> str:
    """Return the text that is hashed for a value. Raise KeyError for a class not listed above."""
    if value is None or isinstance(value, str | bytes | int | float | date | time):
        return repr(value)
    if isinstance(value, PurePath):
        return f"PosixPath({str(value)!r})"
    if isinstance(value, list):
        return f"[{', '.join(map(spelling, value))}]"
    if isinstance(value, tuple):
        return f"({', '.join(map(spelling, value))}{',' * (len(value) == 1)})"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key!r}: {spelling(each)}' for key, each in value.items())}}}"
    fields = (f"{name}={spelling(each)}" for name, each in counted_fields(value).items())
    return f"{_RELEASED[type(value)].split()[0]}({', '.join(fields)})"


def counted_fields(value: Any, without: Collection[str] = ()) -> dict[str, Any]:
    kind: type = type(value)
    released, defaults = _fields_of(kind)
    later = (name for name, default in defaults.items() if getattr(value, name) != default)
    names = dict.fromkeys([*released, *later])
    return {released.get(name, name): getattr(value, name) for name in names if name not in without}


def counted_arrays(problem: Problem) -> dict[str, Floats | Ints]:
    """Return the problem's arrays that a fingerprint covers, the released ones first.

    An array that was added later must be None unless a setting asks for it.
    """
    arrays = dict(problem.steps.arrays())
    arrays.pop("needed_later_mwh", None)  # it is a part of the band, and released stores lack it
    return {name: arrays[name] for name in (*_RELEASED_STEPS.split(), *arrays)}


@cache
def _fields_of(kind: Any) -> tuple[dict[str, str], dict[str, Any]]:
    """Return a class's released fields by their old names, and its later fields' defaults."""
    released = {w.split(":")[-1]: w.split(":")[0] for w in _RELEASED[kind].split()[1:]}
    if issubclass(kind, BaseModel):
        fields = kind.model_fields.items()
        defaults = {name: each.get_default(call_default_factory=True) for name, each in fields}
    else:
        defaults = {each.name: each.default for each in dataclasses.fields(kind) if each.compare}
    return released, {name: each for name, each in defaults.items() if name not in released}
