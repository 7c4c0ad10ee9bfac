"""A sheet as the bodies of Nord Pool's Auction API, in which a positive volume buys."""

# ruff: noqa: N815  (the keys are the exchange's)

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NotRequired

from crosstide.config.root import Config
from crosstide.documents.bid_sheet import BidSheet, Order
from crosstide.documents.export.auctions import Auction, auction_for
from crosstide.documents.export.blocks import Submitted, export_warnings, open_markets
from crosstide.documents.groups import ExclusiveGroup, Period
from crosstide.errors import InputError
from crosstide.model.calendar import SLOT_S, iso_utc, parse_utc_s
from crosstide.model.settings import Day, Record
from crosstide.trading.groups.group import Side

LOT_MW = 0.1


class CurvePoint(Record):
    price: float
    volume: float


class Curve(Record):
    contractId: str
    curvePoints: list[CurvePoint]


class BlockPeriod(Record):
    contractId: str
    volume: float


class ExchangeBlock(Record):
    name: str
    price: float
    minimumAcceptanceRatio: float
    linkedTo: None
    exclusiveGroup: str
    isSpreadBlock: bool
    periods: list[BlockPeriod]


class _Body(Record):
    auctionId: str
    portfolio: str
    areaCode: str
    comment: str


class CurveOrder(_Body):
    curves: list[Curve]


class BlockOrders(_Body):
    blocks: list[ExchangeBlock]


class ExchangeRequest(Record):
    name: str
    market: str
    path: Literal["/api/v1/curveorders", "/api/v1/blockorders"]
    """Where to POST the body."""
    body: CurveOrder | BlockOrders


class CurvePatch(Record):
    comment: str
    curves: list[Curve]


class BlockPatch(Record):
    comment: str
    blocks: list[ExchangeBlock]


class ExchangeChange(Record):
    name: str
    market: str
    action: Literal["change", "cancel"]
    path: str
    """Where to PATCH the body, with the id that the exchange gave the order for `{orderId}`."""
    body: CurvePatch | BlockPatch


class NordPoolOrders(Record):
    day: Day
    revision: int
    synthetic: bool
    requests: list[ExchangeRequest]
    """New orders: for each market a curve order of its fixed volumes, and one for each group."""
    changes: NotRequired[list[ExchangeChange]]
    """Only after a submission: what to do to the submitted orders. Any others stay as they are."""
    warnings: list[str]


def nordpool_orders(
    config: Config,
    sheet: BidSheet,
    listing: Path | None = None,
    markets: Sequence[str] = (),
    submitted: Submitted | None = None,
    now_s: float | None = None,
) -> NordPoolOrders:
    """Return the orders of these markets, or of all. Raise InputError if ids do not fit.

    A POST always places a further order. So in a market where a sheet was `submitted`, only new
    orders are given as requests, and the others as changes. With `now_s`, a gate that has closed
    since the sheet was made gets a warning.
    """
    submitted = submitted or {}
    requests, changes = list[ExchangeRequest](), list[ExchangeChange]()
    warnings = [*export_warnings(sheet, markets, submitted, now_s)]
    for market in open_markets(sheet, markets, submitted):
        new = {each["name"]: each for each in _requests(config, sheet, market, listing, warnings)}
        if isinstance(before := submitted.get(market), BidSheet):
            for old in _requests(config, before, market, listing, None):
                changes += _changes(sheet, old, new.pop(old["name"], None))
        requests += new.values()
    if sheet.synthetic:
        warnings.append("these orders were made on synthetic data; do not submit them")
    orders = NordPoolOrders(
        day=str(sheet.day),
        revision=sheet.revision,
        synthetic=sheet.synthetic,
        requests=requests,
        warnings=warnings,
    )
    return orders | {"changes": changes} if any(submitted.values()) else orders


def _requests(
    config: Config, sheet: BidSheet, market: str, listing: Path | None, warnings: list[str] | None
) -> list[ExchangeRequest]:
    """Return all of a market's orders as requests, and add any doubts about them to `warnings`.

    Without `warnings`, the orders were already submitted, so the auction's limits are not checked.
    """
    orders = [each for each in sheet.orders if each["market"] == market]
    groups = [each for each in sheet.groups or () if each["market"] == market]
    blocks = [block for group in groups for block in group["blocks"]]
    periods = [*orders, *(period for block in blocks for period in block["periods"])]
    if not periods:
        return []
    if market not in config.markets:
        raise InputError(f"markets.{market}: the sheet has orders for it, so configure it")
    currency = groups[0]["currency"] if groups else config.markets[market].currency
    auction = auction_for(config, market, currency, sheet.day, listing)
    requests = [*_Writer(sheet, market, auction, warnings is not None).requests(orders, groups)]
    if warnings is None:
        return requests
    lowest, highest = auction.prices
    if _sure_prices(groups) - {lowest, highest}:
        warnings.append(
            f"orders.{market}: the auction takes {lowest:g} to {highest:g}, so a group may be "
            "out of the money; set min_price and max_price to those"
        )
    lots = (each["volume_mw"] / LOT_MW for each in periods)
    if any(abs(each - round(each)) > 1e-6 for each in lots):
        warnings.append(
            f"markets.{market}: Nord Pool takes only multiples of {LOT_MW} MW, and rounding "
            f"these volumes could make the day infeasible; set lot_mw = {LOT_MW}"
        )
    return requests


def _changes(
    sheet: BidSheet, old: ExchangeRequest, new: ExchangeRequest | None
) -> Iterator[ExchangeChange]:
    """Yield the change that turns a submitted order into the new one, unless they are the same."""
    key = "curves" if "curves" in old["body"] else "blocks"
    wanted: Any = new["body"].get(key) if new else []
    if wanted != old["body"].get(key):
        body: Any = {"comment": _comment(sheet), key: wanted}  # an empty list cancels the order
        yield ExchangeChange(
            name=old["name"],
            market=old["market"],
            action="change" if new else "cancel",
            path=old["path"] + "/{orderId}",
            body=body,
        )


def _comment(sheet: BidSheet) -> str:
    label = ", synthetic data" if sheet.synthetic else ""
    return f"crosstide {sheet.day} revision {sheet.revision}{label}"


def _sure_prices(groups: Sequence[ExclusiveGroup]) -> set[float]:
    """Return each group's limit price that is meant to lie at the end of the price range."""
    limits = ((each["side"], [block["limit_price"] for block in each["blocks"]]) for each in groups)
    return {min(prices) if side == "sell" else max(prices) for side, prices in limits}


def _length_s(period: Period | Order) -> int:
    return parse_utc_s(period["end"]) - parse_utc_s(period["start"])


def _bought_mw(period: Period | Order, side: Side) -> dict[int, float]:
    """Return the period's volume, positive to buy, by the start of each quarter-hour."""
    volume_mw = period["volume_mw"] * (1 if side == "buy" else -1) + 0.0
    span_s = parse_utc_s(period["start"]), parse_utc_s(period["end"])
    return dict.fromkeys(range(*span_s, SLOT_S), volume_mw)


class _Writer:
    def __init__(self, sheet: BidSheet, market: str, auction: Auction, is_checked: bool) -> None:
        self.market, self.auction, self.is_checked = market, auction, is_checked
        self.head = _Body(
            auctionId=auction.id,
            portfolio=auction.portfolio,
            areaCode=auction.area,
            comment=_comment(sheet),
        )
        # By length, then by start.
        self.ids: dict[int, dict[int, str]] = defaultdict(dict)
        for each in auction.contracts:
            if each.end_s > each.start_s and (each.end_s - each.start_s) % SLOT_S == 0:
                self.ids[each.end_s - each.start_s][each.start_s] = each.id

    def requests(
        self, orders: Sequence[Order], groups: Sequence[ExclusiveGroup]
    ) -> Iterator[ExchangeRequest]:
        if orders:
            body = CurveOrder(**self.head, curves=self._curves(orders))
            yield ExchangeRequest(
                name="curves", market=self.market, path="/api/v1/curveorders", body=body
            )
        for group in groups:
            yield ExchangeRequest(
                name=group["name"],
                market=self.market,
                path="/api/v1/blockorders",
                body=BlockOrders(**self.head, blocks=list(self._blocks(group))),
            )

    def _curves(self, orders: Sequence[Order]) -> list[Curve]:
        """Return curves that have the same volume from the lowest price to the highest."""
        bought_mw = {s: mw for each in orders for s, mw in _bought_mw(each, each["side"]).items()}
        return [
            Curve(
                contractId=contract,
                curvePoints=[CurvePoint(price=price, volume=mw) for price in self.auction.prices],
            )
            for contract, mw in self._by_contract(bought_mw, _length_s(orders[0]))
        ]

    def _blocks(self, group: ExclusiveGroup) -> Iterator[ExchangeBlock]:
        lowest, highest = self.auction.prices
        for block in group["blocks"]:
            if self.is_checked and not lowest <= block["limit_price"] <= highest:
                raise InputError(
                    f"orders.{self.market}: the auction takes {lowest:g} to {highest:g}, "
                    f"but {block['name']} has {block['limit_price']:g}; set min_price and "
                    "max_price to those, which revises an open sheet"
                )
            periods, side = block["periods"], group["side"]
            bought_mw = {s: mw for each in periods for s, mw in _bought_mw(each, side).items()}
            volumes = self._by_contract(bought_mw, _length_s(periods[0]))
            yield ExchangeBlock(
                name=block["name"],
                price=block["limit_price"],
                minimumAcceptanceRatio=1,
                linkedTo=None,
                exclusiveGroup=group["name"],
                isSpreadBlock=False,
                periods=[BlockPeriod(contractId=contract, volume=mw) for contract, mw in volumes],
            )

    def _by_contract(
        self, bought_mw: Mapping[int, float], product_s: int
    ) -> list[tuple[str, float]]:
        """Return the volumes by contract, in the product's own length or else the nearest."""
        least_mw, most_mw = self.auction.volume_limits_mw
        for at_s, power_mw in bought_mw.items():
            if self.is_checked and not least_mw <= power_mw <= most_mw:
                raise InputError(
                    f"orders.{self.market}: portfolio {self.auction.portfolio!r} may trade "
                    f"{least_mw:g} to {most_mw:g} MW in {self.auction.area}, where positive buys, "
                    f"but the sheet has {power_mw:g} from {iso_utc(at_s)}; ask the exchange to "
                    "raise the limit"
                )
        for length_s in sorted(
            self.ids, key=lambda each: (each > product_s, abs(each - product_s))
        ):
            volumes, covered = [], 0
            for start_s, contract in sorted(self.ids[length_s].items()):
                slots = {bought_mw.get(at_s) for at_s in range(start_s, start_s + length_s, SLOT_S)}
                if len(slots) == 1 and (volume_mw := slots.pop()) is not None:
                    volumes.append((contract, volume_mw))
                    covered += length_s // SLOT_S
            if covered == len(bought_mw):
                return volumes
        raise InputError(
            f"markets.{self.market}: auction {self.auction.id!r} has no contracts for the "
            f"{product_s // 60}-minute volumes from {iso_utc(min(bought_mw))}; set product_minutes "
            "to the length of its contracts"
        )
