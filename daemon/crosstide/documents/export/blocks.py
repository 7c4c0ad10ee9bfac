"""A bid sheet's block orders as one flat table."""

from crosstide.documents.bid_sheet import BidSheet
from crosstide.output import csv_text

_COLUMNS = (
    *("day", "revision", "synthetic", "market", "group", "block", "side"),
    *("limit_price", "currency", "start", "end", "volume_mw"),
)


def blocks_csv(sheet: BidSheet) -> str:
    """Return CSV with a row for each period of each block order, after the fixed volumes."""
    of_sheet = {"day": str(sheet.day), "revision": sheet.revision, "synthetic": sheet.synthetic}
    rows: list[dict[str, object]] = [{**of_sheet, **order} for order in sheet.orders]
    rows += [
        {**of_sheet, **group, **block, **period, "group": group["name"], "block": block["name"]}
        for group in sheet.groups or ()
        for block in group["blocks"]
        for period in block["periods"]
    ]
    table = [{key: row.get(key) for key in _COLUMNS} for row in rows]
    return csv_text(table) if table else ",".join(_COLUMNS) + "\n"
