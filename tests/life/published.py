"""Plans, sheets and offers as a receiver reads them from the data directory."""

import json
from bisect import bisect_left, bisect_right
from datetime import date
from typing import NamedTuple

from crosstide.model.blocking import Blocked
from crosstide.model.events import EmergencyBlock, Outage
from tests.life.limits import Amounts
from tests.life.world import HOME, HOUR_S, parse_s

FOLDERS = {"plan": "plans", "bids": "bids", "offers": "offers"}


class Step(NamedTuple):
    start_s: int
    end_s: int
    row: dict

    @property
    def power_mw(self):
        return self.row["power_mw"]

    def market_mw(self, market):
        return self.row.get(f"{market}_mw") or 0.0

    @property
    def hours(self):
        return (self.end_s - self.start_s) / HOUR_S

    @property
    def asked_mw(self):
        """The generation that the site is to use."""
        return self.row.get("site_generation_mw") or 0.0

    @property
    def site_powers_mw(self):
        """The load and the possible generation that the step was planned on, or None."""
        if self.row.get("site_load_mw") is None:
            return None
        return self.row["site_load_mw"], self.asked_mw + self.row["site_curtailed_mw"]

    def awarded_mw(self, reserve):
        return self.row.get(f"{reserve}_reserve_mw") or 0.0

    def held_mw(self, reserve):
        """The award, less the part that the step says it cannot hold."""
        return self.awarded_mw(reserve) - (self.row.get(f"{reserve}_reserve_unavailable_mw") or 0.0)

    def pay_eur(self, reserve):
        price = self.row.get(f"{reserve}_reserve_price_eur_per_mw_h") or 0.0
        return self.held_mw(reserve) * price * self.hours

    def seconds_in(self, start_s, end_s):
        return max(min(self.end_s, end_s) - max(self.start_s, start_s), 0)


class Published:
    """One revision. It never changes, so copies of a life share it."""

    def __init__(self, document, text=b""):
        self.document, self.text = document, text
        self.day, self.revision = date.fromisoformat(document["day"]), document["revision"]
        self.kind, rows = document.get("kind", "plan"), document["steps"]
        self.steps = [Step(parse_s(row["start"]), parse_s(row["end"]), row) for row in rows]
        self.start_s, self.end_s = self.steps[0].start_s, self.steps[-1].end_s
        self.edges_s = [step.start_s for step in self.steps]
        self.codes = {warning["code"] for warning in document["warnings"]}

    def __deepcopy__(self, _):
        return self

    def __str__(self):
        return f"the {self.kind} of {self.day}, revision {self.revision}"

    @property
    def gate_s(self):
        return parse_s(self.document["gate_closure"])

    @property
    def events(self):
        """The outages and blocks that it lists, by kind and id."""
        return {(e["kind"], e["id"]): _event(e) for e in self.document.get("events") or ()}

    def at(self, at_s):
        return self.steps[bisect_right(self.edges_s, at_s) - 1]

    def envelope_at(self, at_s):
        return self.document["envelopes"][bisect_right(self.edges_s, at_s) - 1]

    def within(self, start_s, end_s):
        """The steps that overlap this span."""
        first = max(bisect_right(self.edges_s, start_s) - 1, 0)
        return self.steps[first : bisect_left(self.edges_s, end_s)] if start_s < self.end_s else []

    def after(self, at_s):
        return [step for step in self.steps if step.end_s > at_s]

    def entries_of(self, market):
        """A sheet's fixed volumes and its groups in this market."""
        tables = self.document["orders"], self.document.get("groups") or ()
        return tuple([each for each in table if each["market"] == market] for table in tables)

    def needed_mw(self, market, at_s):
        """The most that a sheet's orders can buy, and sell, in this market at this time."""

        def volume_mw(periods):
            spans = ((parse_s(p["start"]), parse_s(p["end"]), p["volume_mw"]) for p in periods)
            return sum(mw for start_s, end_s, mw in spans if start_s <= at_s < end_s)

        (orders, groups), by_side_mw = self.entries_of(market), {"buy": 0.0, "sell": 0.0}
        for order in orders:
            by_side_mw[order["side"]] += volume_mw([order])
        for group in groups:
            by_side_mw[group["side"]] += max(volume_mw(b["periods"]) for b in group["blocks"])
        return by_side_mw["buy"], by_side_mw["sell"]

    def sold_mwh(self, until_s):
        """Net, at the meter."""
        return sum(step.power_mw * step.seconds_in(0, until_s) / HOUR_S for step in self.steps)

    def earned_eur(self, key, start_s, end_s):
        """A column's sum over this span, with its share of a step that lies partly inside."""
        shares = ((s, s.seconds_in(start_s, end_s) / (s.end_s - s.start_s)) for s in self.steps)
        return sum((step.row.get(key) or 0.0) * share for step, share in shares)


def _event(listed):
    window = {
        "start_s": parse_s(listed["start"]),
        "end_s": listed["end"] and parse_s(listed["end"]),
    }
    if listed["kind"] == "outage":
        return Outage(**window, link=listed["link"], available_mw=listed["available_mw"])
    return EmergencyBlock(**window, blocked=Blocked(**{k: listed[k] for k in Amounts._fields}))


def with_blocks(sheet, terms, accepted, as_planned=()):
    """The sheet with the powers of its fixed volumes and of these blocks, and no other columns.

    The markets in `as_planned` have the powers of the sheet's own steps instead.
    """
    document = sheet.document
    periods = [(order, order) for order in document["orders"]]
    for group in document.get("groups") or ():
        blocks = (block for block in group["blocks"] if block["name"] in accepted)
        periods += [(group, period) for block in blocks for period in block["periods"]]
    rows = [{"start": row["start"], "end": row["end"], "power_mw": 0} for row in document["steps"]]
    for row, step in zip(rows, sheet.steps, strict=True):
        row |= {f"{market}_mw": step.market_mw(market) for market in as_planned}
        row["power_mw"] = sum(map(step.market_mw, as_planned))
    for order, period in (each for each in periods if each[0]["market"] not in as_planned):
        key, kept = f"{order['market']}_mw", 1 if order["market"] == HOME else terms.link_efficiency
        power_mw = period["volume_mw"] * (1 / kept if order["side"] == "sell" else -kept)
        for row in (row for row in rows if period["start"] <= row["start"] < period["end"]):
            row[key], row["power_mw"] = row.get(key, 0) + power_mw, row["power_mw"] + power_mw
    return Published({**document, "steps": rows})


def read_published(data_dir, kind, before):
    """By day. A file that has not changed gives the very same object as `before` has."""
    found = {}
    for path in sorted((data_dir / FOLDERS[kind]).glob("*.json")):
        text, old = path.read_bytes(), before.get(date.fromisoformat(path.stem))
        each = old if old and old.text == text else Published(json.loads(text), text)
        found[each.day] = each
    return found
