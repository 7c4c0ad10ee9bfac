"""A bid sheet's block orders as one flat table."""

from collections.abc import Iterator, Mapping, Sequence

from crosstide.documents.bid_sheet import BidSheet, Sheet
from crosstide.errors import InputError
from crosstide.output import csv_text

_COLUMNS = (
    *("day", "revision", "synthetic", "market", "group", "block", "side"),
    *("limit_price", "currency", "start", "end", "volume_mw"),
)


def chosen_markets(sheet: BidSheet, markets: Sequence[str]) -> Sequence[str]:
    """Return these markets, or raise InputError if the sheet lacks one of them."""
    if unknown := [name for name in markets if name not in sheet.markets]:
        raise InputError(f"market: the sheet has no {unknown[0]!r} ({', '.join(sheet.markets)})")
    return markets


def resubmission_warnings(
    sheet: BidSheet, markets: Sequence[str], submitted: Mapping[str, Sheet | None]
) -> Iterator[str]:
    """Yield what a trader must do about the orders that were submitted before this table's."""

    def by_name(each: Sheet, market: str) -> dict[str, object]:
        assert isinstance(each, BidSheet)
        own = (order for order in each.orders if order["market"] == market)
        fixed = [{**order, "forecast_eur_per_mwh": None} for order in own]
        groups = {group["name"]: group for group in each.groups or () if group["market"] == market}
        return {**({"the fixed volumes": fixed} if fixed else {}), **groups}

    for market, before in submitted.items():
        if before and market in (markets or submitted) and market not in (sheet.bound or ()):
            old, new = by_name(before, market), by_name(sheet, market)
            tasks = {
                "cancel": [name for name in old if name not in new],
                "change": [name for name in old if new.get(name, old[name]) != old[name]],
                "add": [name for name in new if name not in old],
            }
            said = "; ".join(f"{verb} {', '.join(names)}" for verb, names in tasks.items() if names)
            head = f"revision {before.revision} was submitted in {market}"
            yield f"{head}, so do not place these again: {said or 'nothing has changed'}"


def blocks_csv(sheet: BidSheet, markets: Sequence[str] = ()) -> str:
    """Return CSV with a row for each period of each block order, after the fixed volumes.

    It is for these markets, or by default for all whose gate was open when the sheet was made.
    """
    wanted = chosen_markets(sheet, markets) or sheet.markets.keys() - {*(sheet.bound or ())}
    of_sheet = {"day": str(sheet.day), "revision": sheet.revision, "synthetic": sheet.synthetic}
    rows: list[dict[str, object]] = [{**of_sheet, **order} for order in sheet.orders]
    rows += [
        {**of_sheet, **group, **block, **period, "group": group["name"], "block": block["name"]}
        for group in sheet.groups or ()
        for block in group["blocks"]
        for period in block["periods"]
    ]
    table = [{key: row.get(key) for key in _COLUMNS} for row in rows if row["market"] in wanted]
    return csv_text(table) if table else ",".join(_COLUMNS) + "\n"
