"""What surrounds the daemon: its settings, the markets, and a battery that obeys it.

Nothing here shares code with the planner. Times are Unix seconds.
"""

import math
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from crosstide.config.loader import parse_config
from tests.life.connection import Site
from tests.support.driven import BRUSSELS

QUARTER_S, HOUR_S, DAY_S = 900, 3600, 86_400
ONE_DAY = timedelta(1)
HOME, ABROAD, LINK = "BE", "GB", "nemo"
RESERVES = ("FCR", "aFRR")
GATE = time(12)
# The local hours of the standing block.
STANDING_HOURS = (17, 18)
INVERTER_EFFICIENCY = 0.98
WEAR_EUR_PER_MWH = 8.0


@lru_cache(maxsize=4096)
def local(at_s):
    return datetime.fromtimestamp(at_s, BRUSSELS)


@lru_cache(maxsize=4096)
def at_hour_s(day, hour=0):
    return int(datetime.combine(day, time(hour), BRUSSELS).timestamp())


def day_span_s(day):
    return at_hour_s(day), at_hour_s(day + ONE_DAY)


@lru_cache(maxsize=4096)
def parse_s(text):
    return int(datetime.fromisoformat(text).timestamp())


@lru_cache(maxsize=8192)
def _iso(at_s):
    return datetime.fromtimestamp(at_s, UTC).isoformat()


class Reserve(NamedTuple):
    """Two lots, since each costs a solve for every block."""

    name: str
    max_mw: float = 20.0
    direction: str = "both"
    block_hours: int = 8
    sustain_minutes: float = 30.0
    lot_mw: float = 10.0
    gate_hour: int = 8

    def table(self, markets):
        keys = ("max_mw", "direction", "block_hours", "sustain_minutes", "lot_mw")
        table = {key: getattr(self, key) for key in keys}
        return table | {"price": markets.spec(self.name), "gate_closure": f"{self.gate_hour:02}:00"}


@dataclass(frozen=True)
class Settings:
    """What an operator may configure, and reload."""

    capacity_mwh: float = 100.0
    min_soc_mwh: float = 5.0
    charge_mw: float = 50.0
    discharge_mw: float = 50.0
    cell_efficiency: float = 0.96
    max_cycles: float | None = None
    markets: tuple[str, ...] = (HOME, ABROAD)
    hourly_products: tuple[str, ...] = (ABROAD,)
    # None where the link's capacity has a price by hour and direction, among the world's series.
    rent_eur_per_mwh: float | None = 5.0
    levy_eur_per_mwh: float = 0.0
    link_efficiency: float = 0.975
    link_mw: float = 1000.0
    standing_floor_mwh: float = 0.0
    is_bidding: bool = False
    # Which of the market's own forecasts is the `price_forecast`, if any.
    forecast: str | None = None
    exclusive_groups: int = 0
    blocks_per_group: int = 6
    markets_with_groups: tuple[str, ...] = (HOME, ABROAD)
    lot_mw: float = 0.0
    gate_abroad: time = GATE
    site: Site | None = None
    lookahead_hours: int = 0
    reserves: tuple[Reserve, ...] = ()
    tolerance_mwh: float = 0.0
    mip_gap: float = 1e-9
    time_limit_s: float = 60.0
    # Whether rent is due on all the link capacity that a sheet needs, used or idle.
    buys_capacity: bool = False
    # With this, the trader submits each new revision at once.
    requires_submission: bool = False
    # The judge follows these for the markets. All reserves must still share one gate.
    has_separate_gates: bool = False

    def __deepcopy__(self, _):
        return self

    @property
    def efficiency(self):
        """Each way, between the meter and the cells."""
        return self.cell_efficiency * INVERTER_EFFICIENCY

    @property
    def most_drawn_mwh(self):
        return math.inf if self.max_cycles is None else self.max_cycles * self.capacity_mwh

    def gate_s(self, day):
        """When all of the day's bids are binding: at the first gate, unless gates are separate."""
        gates_s = [self.market_gate_s(market, day) for market in self.markets]
        return max(gates_s) if self.has_separate_gates else min(gates_s)

    def market_gate_s(self, market, day):
        gate = self.gate_abroad if market == ABROAD else GATE
        return int(datetime.combine(day - ONE_DAY, gate, BRUSSELS).timestamp())

    def offer_gate_s(self, day):
        gates_s = (at_hour_s(day - ONE_DAY, each.gate_hour) for each in self.reserves)
        return min([self.gate_s(day), *gates_s])

    def stored_mwh(self, power_mw, seconds):
        to_cells = self.efficiency if power_mw < 0 else 1 / self.efficiency
        return -power_mw * to_cells * seconds / HOUR_S

    def guarded_mwh(self, soc_mwh, power_mw, seconds):
        """The charge after this time, in a battery that stops when it is full or at its minimum."""
        least_mwh, most_mwh = min(self.min_soc_mwh, soc_mwh), max(self.capacity_mwh, soc_mwh)
        return min(max(soc_mwh + self.stored_mwh(power_mw, seconds), least_mwh), most_mwh)

    def rents_eur_per_mwh(self, markets, at_s):
        """The rent to import and to export. Each is None until it is published."""
        if self.rent_eur_per_mwh is None:
            return markets.at("import_rent", at_s), markets.at("export_rent", at_s)
        return self.rent_eur_per_mwh, self.rent_eur_per_mwh

    def with_link_terms_of(self, other):
        """These settings, with what the other ones say of the market abroad and its link."""
        keys = "rent_eur_per_mwh", "levy_eur_per_mwh", "link_efficiency", "buys_capacity"
        return replace(self, **{key: getattr(other, key) for key in keys})

    def at_meter_eur_per_mwh(self, market, price_eur_per_mwh, rents_eur_per_mwh):
        """What buying costs, and what selling earns."""
        if market == HOME:
            return price_eur_per_mwh, price_eur_per_mwh
        (inward, outward), kept = rents_eur_per_mwh, self.link_efficiency
        cost = (price_eur_per_mwh + inward) / kept + self.levy_eur_per_mwh
        return cost, (price_eur_per_mwh - outward) * kept

    def config(self, markets):
        return parse_config(self.tables(markets))

    def tables(self, markets):
        """The configuration, as its TOML file would hold it."""
        battery = {
            "capacity_mwh": self.capacity_mwh,
            "min_soc_mwh": self.min_soc_mwh,
            "initial_soc_mwh": Battery.soc_mwh,
            "charge_mw": self.charge_mw,
            "discharge_mw": self.discharge_mw,
            "charge_efficiency": self.cell_efficiency,
            "discharge_efficiency": self.cell_efficiency,
            "inverter_efficiency": INVERTER_EFFICIENCY,
            "wear_cost_eur_per_mwh": WEAR_EUR_PER_MWH,
            "investment_eur": 25_000_000,
            "max_cycles_per_day": self.max_cycles,
        }
        link = {
            "capacity_mw": self.link_mw,
            "efficiency": self.link_efficiency,
            "flow": markets.spec("flow"),
        }
        if "realised_flow" in markets.series:
            link["realised_flow"] = markets.spec("realised_flow")
        standing = {"floor_mwh": self.standing_floor_mwh, "hours": list(STANDING_HOURS)}
        planning = ("mip_gap", "time_limit_s", "lookahead_hours")
        return {
            "timezone": BRUSSELS.key,
            "battery": battery,
            "markets": {name: self._market(name, markets) for name in self.markets},
            "links": {LINK: link} if ABROAD in self.markets else {},
            "site": self.site.table(markets) if self.site else {},
            "blocking": [standing] if self.standing_floor_mwh else [],
            "reserves": {each.name: each.table(markets) for each in self.reserves},
            "planning": {key: getattr(self, key) for key in planning},
            "bidding": {
                "enabled": self.is_bidding,
                "require_submission": self.requires_submission,
                "separate_gates": self.has_separate_gates,
            },
            "daemon": {"soc_tolerance_mwh": self.tolerance_mwh},
        }

    def _market(self, name, markets):
        table = {"price": markets.spec(name), "lot_mw": self.lot_mw}
        if name in self.hourly_products:
            table["product_minutes"] = 60
        if self.exclusive_groups and name in self.markets_with_groups:
            table["exclusive_groups"] = self.exclusive_groups
            table["blocks_per_group"] = self.blocks_per_group
        if self.forecast:
            table["price_forecast"] = markets.spec(f"{name}_{self.forecast}")
        if name == ABROAD:
            table |= {"currency": "GBP", "per_eur": markets.spec("per_eur"), "route": [LINK]}
            table["gate_closure"] = f"{self.gate_abroad:%H:%M}"
            table["rent_eur_per_mwh"] = self.rent_eur_per_mwh
            if self.rent_eur_per_mwh is None:
                table["rent_eur_per_mwh"] = markets.spec("export_rent")
                table["import_rent_eur_per_mwh"] = markets.spec("import_rent")
            if self.buys_capacity:
                table["link_capacity"] = "bought"
            if self.levy_eur_per_mwh:
                table["import_levy_eur_per_mwh"] = self.levy_eur_per_mwh
        return table


@dataclass
class Feed:
    """One series, and how much of it has been published."""

    start_s: int
    step_s: int
    values: list[float]
    # The local hour at which the next day's values come out.
    due_hour: int
    is_late: bool = False
    known_until_s: int = 0

    def __deepcopy__(self, _):
        return replace(self, values=list(self.values))

    def at(self, at_s):
        """None until it is published."""
        is_known = self.start_s <= at_s < self.known_until_s
        return self.values[(at_s - self.start_s) // self.step_s] if is_known else None

    def due_until_s(self, now_s):
        end_s = self.start_s + len(self.values) * self.step_s
        now = local(now_s)
        return min(at_hour_s(now.date() + timedelta(1 + (now.hour >= self.due_hour))), end_s)


@dataclass
class Markets:
    """Prices by market or reserve, forecasts such as `BE_good`, and the link's and site's data."""

    folder: Path
    series: dict[str, Feed | float]
    # By name, the values that its file holds.
    _written: dict = field(default_factory=dict)

    @property
    def step_s(self):
        return self.series[HOME].step_s

    @property
    def feeds(self):
        return {name: each for name, each in self.series.items() if isinstance(each, Feed)}

    @property
    def has_reserves(self):
        return RESERVES[0] in self.series

    def spec(self, name):
        if isinstance(self.series[name], Feed):
            return {"file": str(self.folder / f"{name}.csv"), "column": name}
        return self.series[name]

    def at(self, name, at_s):
        series = self.series[name]
        return series.at(at_s) if isinstance(series, Feed) else series

    def price_eur_per_mwh(self, market, at_s, forecast=None):
        price = self.at(f"{market}_{forecast}" if forecast else market, at_s)
        per_eur = 1.0 if market == HOME else self.at("per_eur", at_s)
        return None if price is None or per_eur is None else price / per_eur

    def publish(self, now_s):
        """Whatever is due and not late."""
        feeds = [feed for feed in self.feeds.values() if not feed.is_late]
        due = [feed for feed in feeds if feed.due_until_s(now_s) > feed.known_until_s]
        for feed in due:
            feed.known_until_s = feed.due_until_s(now_s)
        if due:
            self.write()

    def write(self):
        """Give each series whose published values have changed a new file."""
        for name, feed in self.feeds.items():
            values = feed.values[: (feed.known_until_s - feed.start_s) // feed.step_s]
            if values != self._written.get(name):
                times_s = range(feed.start_s, feed.known_until_s, feed.step_s)
                rows = (
                    f"{_iso(at_s)},{value}\n" for at_s, value in zip(times_s, values, strict=True)
                )
                # A new file, since a quick rewrite may keep both the size and the time of the old.
                partial = self.folder / "partial"
                partial.write_text(f"time,{name}\n" + "".join(rows))
                partial.replace(self.folder / f"{name}.csv")
                self._written[name] = values


class Metered(NamedTuple):
    start_s: int
    end_s: int
    power_mw: float
    stored_mw: float
    # What was left for reserves; None where there was no setpoint, or the battery rested.
    spare: tuple | None = None
    settings: Settings | None = None
    start_soc_mwh: float = 0.0

    def part(self, start_s, end_s):
        """What lies within this span, or None."""
        start_s, end_s = max(self.start_s, start_s), min(self.end_s, end_s)
        if start_s >= end_s:
            return None
        return self._replace(start_s=start_s, end_s=end_s, start_soc_mwh=self.soc_mwh(start_s))

    def soc_mwh(self, at_s):
        return self.start_soc_mwh + self.stored_mw * (at_s - self.start_s) / HOUR_S


@dataclass
class Battery:
    """It has no guard of its own, so a bad setpoint shows as a charge out of range."""

    soc_mwh: float = 50.0
    record: list[Metered] = field(default_factory=list)

    def run(self, settings, power_mw, start_s, end_s, spare=None):
        stored_mw = settings.stored_mwh(power_mw, HOUR_S)
        metered = Metered(start_s, end_s, power_mw, stored_mw, spare, settings, self.soc_mwh)
        self.soc_mwh += settings.stored_mwh(power_mw, end_s - start_s)
        self.record.append(metered)

    def stored_mwh(self, start_s, end_s):
        """What the record has put into the cells in this span."""
        parts = (each.part(start_s, end_s) for each in self.record)
        return sum(each.stored_mw * (each.end_s - each.start_s) / HOUR_S for each in parts if each)

    def rest(self, start_s, end_s):
        """Rewrite the record as idle in this span."""
        parts = []
        for each in self.record:
            inside = each.part(start_s, end_s)
            idle = inside and inside._replace(power_mw=0.0, stored_mw=0.0, spare=None)
            parts += [each.part(0, start_s), idle, each.part(end_s, math.inf)]
        self.record = [each for each in parts if each]

    def replay(self, start_s, end_s):
        """Run this span of the record again, from the charge that it begins with.

        Its own guard stops the battery when it is full or at its minimum, which lowers the power.
        """
        soc_mwh, parts = None, []
        for each in self.record:
            if inside := each.part(start_s, end_s):
                soc_mwh = inside.start_soc_mwh if soc_mwh is None else soc_mwh
                seconds, inside = (
                    inside.end_s - inside.start_s,
                    inside._replace(start_soc_mwh=soc_mwh),
                )
                wanted_mwh = inside.soc_mwh(inside.end_s) - soc_mwh
                moved_mwh = each.settings.guarded_mwh(soc_mwh, inside.power_mw, seconds) - soc_mwh
                share = moved_mwh / wanted_mwh if wanted_mwh else 1.0
                powers = {key: getattr(inside, key) * share for key in ("power_mw", "stored_mw")}
                inside, soc_mwh = inside._replace(**powers), soc_mwh + moved_mwh
            parts += [each.part(0, start_s), inside, each.part(end_s, math.inf)]
        self.record = [each for each in parts if each]

    def within(self, start_s, end_s):
        return [part for each in self.record if (part := each.part(start_s, end_s))]

    def forget_from(self, at_s):
        """After a step back, those times on the clock are to come again."""
        earlier = (each for each in self.record if each.start_s < at_s)
        self.record = [each._replace(end_s=min(each.end_s, at_s)) for each in earlier]

    def drawn_mwh(self, day: date):
        return sum(max(-each.stored_mw, 0) * hours for each, hours in self._of(day))

    def sold_mwh(self, day: date):
        """Net, at the meter."""
        return sum(each.power_mw * hours for each, hours in self._of(day))

    def _of(self, day):
        start_s, end_s = day_span_s(day)
        inside = (each for each in self.record if start_s <= each.start_s < end_s)
        return [(each, (each.end_s - each.start_s) / HOUR_S) for each in inside]
