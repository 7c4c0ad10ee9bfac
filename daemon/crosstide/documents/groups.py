"""Exclusive groups as a bid sheet lists them, and as they are read back from one."""

from collections.abc import Sequence

import numpy as np

from crosstide.config.root import Config
from crosstide.documents.steps import StepTable
from crosstide.documents.table import rounded
from crosstide.model.calendar import DAY_S, HOUR_S, SLOT_S, iso_utc, parse_utc_s
from crosstide.model.settings import Record, Time
from crosstide.trading.groups.group import Group, Side


class Period(Record):
    start: Time
    end: Time
    volume_mw: float
    """At the market, and never negative."""


class BlockOrder(Record):
    name: str
    limit_price: float
    """For each MWh, in the market's currency."""
    periods: list[Period]
    """Consecutive products."""


class ExclusiveGroup(Record):
    name: str
    market: str
    side: Side
    start: Time
    end: Time
    currency: str
    volume_mwh: float
    """Of each block."""
    blocks: list[BlockOrder]
    """The auction accepts at most one. The first is the best at the forecast prices."""


def listed(config: Config, group: Group) -> ExclusiveGroup:
    edges, blocks = [iso_utc(at_s) for at_s in group.edges_s.tolist()], []
    for name, limit, volumes_mw in zip(
        group.block_names, group.limit_prices.tolist(), group.volume_mw.tolist(), strict=True
    ):
        used = np.flatnonzero(volumes_mw)
        periods = [
            Period(start=edges[at], end=edges[at + 1], volume_mw=volumes_mw[at])
            for at in range(used[0], used[-1] + 1)
        ]
        blocks.append(BlockOrder(name=name, limit_price=limit, periods=periods))
    return ExclusiveGroup(
        name=group.name,
        market=group.market,
        side=group.side,
        start=edges[0],
        end=edges[-1],
        currency=config.markets[group.market].currency,
        volume_mwh=rounded(group.volume_mw[0] @ np.diff(group.edges_s) / HOUR_S),
        blocks=blocks,
    )


def require_sound(
    orders: Sequence[Period], groups: Sequence[ExclusiveGroup], steps: StepTable
) -> None:
    """Raise ValueError unless every period lies on the sheet's steps and has a volume."""
    blocks = [block for group in groups for block in group["blocks"]]
    edges_s = {*steps.start_s.tolist(), *steps.end_s.tolist()}
    if not all(block["periods"] for block in blocks) or np.ptp([*edges_s]) > 2 * DAY_S:
        raise ValueError
    for each in (*orders, *(period for block in blocks for period in block["periods"])):
        start_s, end_s = parse_utc_s(each["start"]), parse_utc_s(each["end"])
        is_placed = {start_s, end_s} <= edges_s and end_s - start_s >= SLOT_S
        if not (is_placed and 0 <= each["volume_mw"] < np.inf):
            raise ValueError


def read_groups(config: Config, groups: Sequence[ExclusiveGroup]) -> list[Group]:
    """Return a sheet's groups under its terms, `config`. A market it lacks is left out."""
    return [_read(config, group) for group in groups if group["market"] in config.markets]


def _read(config: Config, group: ExclusiveGroup) -> Group:
    blocks = group["blocks"]
    periods = [period for block in blocks for period in block["periods"]]
    # Times in UTC sort as their texts do.
    edges = sorted({*(each["start"] for each in periods), *(each["end"] for each in periods)})
    column = {edge: index for index, edge in enumerate(edges)}
    volume_mw = np.zeros((len(blocks), len(edges) - 1))
    for row, block in zip(volume_mw, blocks, strict=True):
        for period in block["periods"]:
            row[column[period["start"]]] = period["volume_mw"]
    kept = config.route_efficiency(group["market"])
    return Group(
        name=group["name"],
        market=group["market"],
        side=group["side"],
        edges_s=np.array([parse_utc_s(edge) for edge in edges]),
        volume_mw=volume_mw,
        limit_prices=np.array([block["limit_price"] for block in blocks]),
        meter_per_mw=1 / kept if group["side"] == "sell" else -kept,
    )
