"""The trader's desk on the page: the gates, what is advised, and what was submitted."""

from collections.abc import Iterator, Sequence
from datetime import date
from typing import Any, NamedTuple
from urllib.parse import urlencode

from crosstide.auctions import AUCTIONS, ENERGY, Auction
from crosstide.documents.bid_sheet import Sheet
from crosstide.live.reports import Gate, gates_of
from crosstide.model.calendar import parse_utc_s
from crosstide.service.core import Service


class DeskRow(NamedTuple):
    """One market or reserve on one day."""

    day: date
    auction: Auction[Any]
    gate: Gate
    left_s: float
    # The latest revision, and a few words on its orders for this name.
    revision: int
    advice: str
    # The revision to confirm unless another was downloaded, and the links to the orders by label.
    offered_revision: int
    links: dict[str, str]


def desk_rows(service: Service, days: Sequence[date], now_s: float) -> list[DeskRow]:
    """Return a row for each gate of these days that has a document, the next to close first."""
    rows = [row for day in days for row in _rows(service, day, now_s)]
    return sorted(rows, key=lambda row: (row.gate["is_binding"], abs(row.left_s)))


def _rows(service: Service, day: date, now_s: float) -> Iterator[DeskRow]:
    for auction in AUCTIONS.values():
        standing = service.days.standing(auction, day, now_s)
        if standing.latest is None:
            continue
        latest = standing.latest.document
        for gate in gates_of(auction, standing):
            name, carried = gate["name"], (latest.bound or {}).get(gate["name"])
            # A revision that was made after a gate cannot be submitted for it.
            number = (carried["revision"] or 1) if carried else latest.revision
            if gate["is_binding"] and gate["revision"]:
                number = gate["revision"]
            left_s = parse_utc_s(gate["gate_closure"]) - now_s
            links = {} if gate["is_binding"] else _links(service, auction, latest, name)
            advice = _advice(auction, latest, name)
            yield DeskRow(day, auction, gate, left_s, latest.revision, advice, number, links)


def _advice(auction: Auction[Any], sheet: Sheet, name: str) -> str:
    """Return what a document has for one market or reserve, in a few words."""
    entries = auction.entries(sheet, [name])
    if auction is not ENERGY:
        ladders = entries["ladders"]
        most_mw = max((sum(r["volume_mw"] for r in each["rungs"]) for each in ladders), default=0)
        return f"up to {most_mw:g} MW" if most_mw else "nothing"
    orders, groups = entries["orders"], entries["groups"]
    parts = [
        f"{side} {energy_mwh:,.1f} MWh"
        for side in ("buy", "sell")
        if (energy_mwh := sum(e["volume_mwh"] for e in (*orders, *groups) if e["side"] == side))
    ]
    in_groups = f", with {len(groups)} group{'s' if groups[1:] else ''}" if groups else ""
    return " and ".join(parts) + in_groups or "nothing"


def _links(service: Service, auction: Auction[Any], sheet: Sheet, name: str) -> dict[str, str]:
    """Return where to download exactly this revision's orders, by label."""
    base = f"api/v1/{auction.kind}/{sheet.day}"
    if auction is not ENERGY:
        return {"CSV": f"{base}/revisions/{sheet.revision}.csv"}
    query = urlencode({"market": name, "revision": sheet.revision})
    links = {"CSV": f"{base}/blocks.csv?{query}"}
    return links | (
        {"Nord Pool": f"{base}/nordpool?{query}"} if name in service.config.orders else {}
    )
