"""A bid sheet's orders as one flat table."""

from collections.abc import Iterator, Mapping, Sequence

from crosstide.documents.bid_sheet import BidSheet, Sheet
from crosstide.errors import InputError
from crosstide.model.calendar import parse_utc_s
from crosstide.output import csv_text

_COLUMNS = (
    *("day", "revision", "synthetic", "market", "group", "block", "side"),
    *("limit_price", "currency", "start", "end", "volume_mw"),
)

Row = dict[str, object]
# By market, the revision that was submitted there, or None if none was.
Submitted = Mapping[str, Sheet | None]


def open_markets(sheet: BidSheet, markets: Sequence[str], submitted: Submitted) -> list[str]:
    """Return those of these markets, or of all, whose gate was open when the sheet was made.

    Raises InputError if the sheet lacks one of them.
    """
    if unknown := [name for name in markets if name not in sheet.markets]:
        raise InputError(f"market: the sheet has no {unknown[0]!r} ({', '.join(sheet.markets)})")
    chosen = dict.fromkeys(markets or [*sheet.markets, *submitted])
    return [name for name in chosen if name not in (sheet.bound or ())]


def export_warnings(
    sheet: BidSheet, markets: Sequence[str], submitted: Submitted, now_s: float | None
) -> Iterator[str]:
    """Yield a warning for each gate that has closed, and for orders that may be placed twice.

    Without `now_s`, only the gates that had closed when the sheet was made count.
    """
    for name in markets or sheet.markets:
        gate = (sheet.gates or {}).get(name, sheet.gate_closure)
        if name in (sheet.bound or ()):
            yield f"the gate of {name} has closed, so its orders are left out"
        elif now_s is not None and parse_utc_s(gate) <= now_s:
            yield f"the gate of {name} closed at {gate}, so it is too late to send its orders"
    new = (name for name in open_markets(sheet, markets, {}) if name not in submitted)
    if sheet.revision > 1 and any(_orders(sheet, name) for name in new):
        yield (
            "these are new orders. If you submitted an earlier revision, they would be placed "
            "beside it: say so with `crosstide bids submitted`, and export again"
        )


def blocks_csv(
    sheet: BidSheet, markets: Sequence[str] = (), submitted: Submitted | None = None
) -> str:
    """Return CSV with a row for each period of each block order, after the fixed volumes.

    It is for those of these markets, or of all, that were open. After a submission, it has only
    the orders to add, change or cancel, and a further column `action` that says which.
    """
    submitted = submitted or {}
    wanted = open_markets(sheet, markets, submitted)
    has_actions = any(submitted.get(market) for market in wanted)
    columns = (*_COLUMNS, "action") if has_actions else _COLUMNS
    of_sheet = {"day": str(sheet.day), "revision": sheet.revision, "synthetic": sheet.synthetic}
    rows = [row for market in wanted for row in _to_send(sheet, submitted.get(market), market)]
    places: dict[object, int] = {each["name"]: n for n, each in enumerate(sheet.groups or ())}
    rows.sort(key=lambda row: places.get(row["group"], -1))
    table = [{key: (row | of_sheet)[key] for key in columns} for row in rows]
    return csv_text(table) if table else ",".join(columns) + "\n"


def _to_send(sheet: BidSheet, submitted: Sheet | None, market: str) -> Iterator[Row]:
    """Yield the rows of each of a market's orders that differs from the submitted one.

    An order to cancel keeps its old rows with no volume, so that it cannot be placed by mistake.
    """
    old = _orders(submitted, market) if isinstance(submitted, BidSheet) else {}
    new = _orders(sheet, market)
    for name, rows in new.items():
        if rows != old.get(name):
            yield from (row | {"action": "change" if name in old else "add"} for row in rows)
    for name in (name for name in old if name not in new):
        yield from (row | {"action": "cancel", "volume_mw": 0.0} for row in old[name])


def _orders(sheet: BidSheet, market: str) -> dict[object, list[Row]]:
    """Return a market's rows by group. All its fixed volumes are one order, under None."""
    entries: list[Mapping[str, object]] = [*sheet.orders]
    entries += [
        {**group, **block, **period, "group": group["name"], "block": block["name"]}
        for group in sheet.groups or ()
        for block in group["blocks"]
        for period in block["periods"]
    ]
    orders: dict[object, list[Row]] = {}
    for entry in (each for each in entries if each["market"] == market):
        orders.setdefault(entry.get("group"), []).append({key: entry.get(key) for key in _COLUMNS})
    return orders
