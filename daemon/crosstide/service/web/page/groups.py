"""An exclusive group as the page draws it: its window, and each block as a row of bars."""

from collections.abc import Sequence
from typing import NamedTuple

from crosstide.documents.bid_sheet import BidSheet
from crosstide.documents.groups import BlockOrder, ExclusiveGroup
from crosstide.model.calendar import parse_utc_s
from crosstide.service.web.page.charts import TimeAxis
from crosstide.trading.groups.clearing import Award

# The accepted block has the top row to itself.
_ACCEPTED_PX, _ROW_PX, _GAP_PX = 14, 3, 1


class BlockView(NamedTuple):
    name: str
    limit_price: float
    is_accepted: bool
    path: str


class GroupView(NamedTuple):
    group: ExclusiveGroup
    award: Award | None
    # Paths are in percent of the day across, and in pixels down.
    window: str
    blocks: list[BlockView]
    height_px: int


def group_views(sheet: BidSheet, awards: Sequence[Award], time: TimeAxis) -> list[GroupView]:
    by_group = {award["group"]: award for award in awards}
    return [_view(group, by_group.get(group["name"]), time) for group in sheet.groups or ()]


def _view(group: ExclusiveGroup, award: Award | None, time: TimeAxis) -> GroupView:
    def bar(start: str, end: str, bottom_px: float, height_px: float) -> str:
        left, right = (time.percent(parse_utc_s(each)) for each in (start, end))
        return f"M{left} {bottom_px}H{right}v{-height_px:.1f}H{left}z"

    def rank(block: BlockOrder) -> tuple[bool, str, str]:
        return block["name"] != accepted, block["periods"][0]["start"], block["periods"][-1]["end"]

    accepted, blocks, bottom_px = award and award["block"], [], 0
    most_mw = max(each["volume_mw"] for block in group["blocks"] for each in block["periods"])
    for block in sorted(group["blocks"], key=rank):
        row_px = _ACCEPTED_PX if (is_accepted := block["name"] == accepted) else _ROW_PX
        bottom_px += row_px + _GAP_PX
        path = "".join(
            bar(each["start"], each["end"], bottom_px, row_px * each["volume_mw"] / most_mw)
            for each in block["periods"]
            if each["volume_mw"]
        )
        blocks.append(BlockView(block["name"], block["limit_price"], is_accepted, path))
    height_px = bottom_px + _GAP_PX
    window = bar(group["start"], group["end"], height_px, height_px)
    return GroupView(group, award, window, blocks, height_px)
