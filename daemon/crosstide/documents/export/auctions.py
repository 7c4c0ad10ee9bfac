"""The auction that a market's orders go to: from a saved listing, or from the configuration."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, BaseModel, ConfigDict, TypeAdapter, ValidationError
from pydantic.alias_generators import to_camel

from crosstide.config.loader import read_bounded
from crosstide.config.orders import PLACEHOLDER, OrderSettings
from crosstide.config.root import Config
from crosstide.errors import InputError
from crosstide.forecasting.history import auction_zone
from crosstide.model.calendar import ONE_DAY, day_span_s
from crosstide.trading.groups.group import price_range

MOST_FILE_BYTES = 16 << 20


class Contract(NamedTuple):
    id: str
    start_s: int
    end_s: int


@dataclass(frozen=True)
class Auction:
    id: str
    portfolio: str
    area: str
    # Of one length or of several.
    contracts: Sequence[Contract]
    # The lowest and the highest.
    prices: tuple[float, float]
    # The portfolio's least and most volume in the area, positive to buy, where a listing has them.
    volume_limits_mw: tuple[float, float] = (-math.inf, math.inf)


def read_json(path: Path) -> object:
    too_large = f"the file is larger than {MOST_FILE_BYTES >> 20} MiB"
    try:
        return json.loads(read_bounded(path, MOST_FILE_BYTES, "file", too_large))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not JSON ({error.msg})") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path}: not JSON") from None


def auction_for(
    config: Config, market: str, currency: str, day: date, listing: Path | None
) -> Auction:
    """Return the auction for a market's orders, from a `listing` or else the configuration."""
    settings = config.orders.get(market) or OrderSettings()
    zone, product_minutes = config.markets[market].zone, config.markets[market].product_minutes
    wanted = _Wanted(market, currency, day, settings, settings.area or zone or market)
    span_s, prices = day_span_s(day, config.zone), price_range(config, market, day)
    if span_s != day_span_s(day, auction_zone(config.zone, day)):
        raise InputError(
            f"timezone: a day in {config.timezone} spans two auctions; to hand bids to an "
            "exchange, set a Central European time zone"
        )
    if path := listing or settings.listing:
        return wanted.listed(path, span_s, prices)
    return wanted.configured(span_s, settings.contract_minutes or product_minutes, prices)


def _in_utc(at: datetime) -> datetime:
    return at if at.tzinfo else at.replace(tzinfo=UTC)


class _Listed(BaseModel):
    """Names are those of Nord Pool's Auction API, with a first letter in either case."""

    model_config = ConfigDict(alias_generator=to_camel, allow_inf_nan=False, defer_build=True)


class _Contract(_Listed):
    id: str
    delivery_start: Annotated[datetime, AfterValidator(_in_utc)]
    delivery_end: Annotated[datetime, AfterValidator(_in_utc)]


class _AreaContracts(_Listed):
    area_code: str
    contracts: list[_Contract]


class _Currency(_Listed):
    currency_code: str
    min_price: float
    max_price: float


class _Area(_Listed):
    code: str
    curve_min_volume_limit: float | None = None
    curve_max_volume_limit: float | None = None


class _Portfolio(_Listed):
    name: str
    currency: str | None = None
    areas: list[_Area] | None = None


class _Auction(_Listed):
    id: str
    # An auction in several resolutions lists them by area.
    contracts: list[_Contract] | list[_AreaContracts]
    currencies: list[_Currency] | None = None
    portfolios: list[_Portfolio] | None = None

    def contracts_in(self, area: str) -> Iterator[Contract]:
        for entry in self.contracts:
            if isinstance(entry, _Contract) or entry.area_code == area:
                for each in [entry] if isinstance(entry, _Contract) else entry.contracts:
                    span = each.delivery_start, each.delivery_end
                    yield Contract(each.id, *(int(at.timestamp()) for at in span))

    def volume_limits_mw(self, portfolio: str, area: str) -> tuple[float, float]:
        """Return a portfolio's limits in an area. One that is not listed is infinite."""
        listed = (p.areas or () for p in self.portfolios or () if p.name == portfolio)
        found = next(
            (each for areas in listed for each in areas if each.code == area), _Area(code=area)
        )
        least_mw, most_mw = found.curve_min_volume_limit, found.curve_max_volume_limit
        return -math.inf if least_mw is None else least_mw, math.inf if most_mw is None else most_mw

    def portfolios_in(self, area: str) -> list[_Portfolio]:
        listed = self.portfolios or ()
        return [p for p in listed if not p.areas or any(each.code == area for each in p.areas)]


def _read_listing(path: Path) -> list[_Auction]:
    def lowered(value: object, depth: int) -> object:
        if isinstance(value, dict) and depth:
            return {key[:1].lower() + key[1:]: lowered(v, depth - 1) for key, v in value.items()}
        return (
            [lowered(each, depth - 1) for each in value]
            if isinstance(value, list) and depth
            else value
        )

    listed = lowered(read_json(path), depth=8)
    try:
        return TypeAdapter(list[_Auction]).validate_python(
            listed if isinstance(listed, list) else [listed]
        )
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(str(part) for part in fault["loc"] if "[" not in str(part))
        raise InputError(
            f"{path}: not a listing of auctions (at {place}: {fault['msg']})"
        ) from None


class _Wanted(NamedTuple):
    market: str
    currency: str
    day: date
    settings: OrderSettings
    area: str

    def configured(
        self, span_s: tuple[int, int], minutes: int | None, prices: tuple[float, float]
    ) -> Auction:
        given = self.settings
        if not (given.portfolio and given.auction_id and given.contract_id):
            lacking = (
                k for k in ("portfolio", "auction_id", "contract_id") if not getattr(given, k)
            )
            raise InputError(
                f"orders.{self.market}: give {' and '.join(lacking)}, or a saved auction listing; "
                "or export only the other markets"
            )
        # The sheet's steps may be another market's, and a guess would name the wrong hours.
        if minutes is None:
            raise InputError(
                f"orders.{self.market}: give contract_minutes, to number the contracts"
            )
        contracts = [
            Contract(self._filled(given.contract_id, number), start_s, start_s + minutes * 60)
            for number, start_s in enumerate(range(*span_s, minutes * 60), start=1)
        ]
        return Auction(
            self._filled(given.auction_id), given.portfolio, self.area, contracts, prices
        )

    def listed(self, path: Path, span_s: tuple[int, int], prices: tuple[float, float]) -> Auction:
        named = self.settings.auction_id and self._filled(self.settings.auction_id)
        found = [
            each
            for each in _read_listing(path)
            if named in (None, each.id) and self._is_served_by(each, span_s)
        ]
        if len(found) != 1:
            ids = ", ".join(repr(each.id) for each in found[:5])
            fault = f"auctions {ids} all trade" if found else "no auction trades"
            fault = f"no auction {named!r} trades" if named and not found else fault
            raise InputError(
                f"{path}: {fault} area {self.area!r} in {self.currency} for all of {self.day}; "
                f"see orders.{self.market}.area and auction_id"
            )
        auction = found[0]
        for each in auction.currencies or ():
            if each.currency_code == self.currency:
                prices = each.min_price, each.max_price
        contracts = list(auction.contracts_in(self.area))
        portfolio = self._portfolio(path, auction)
        limits_mw = auction.volume_limits_mw(portfolio, self.area)
        return Auction(auction.id, portfolio, self.area, contracts, prices, limits_mw)

    def _is_served_by(self, auction: _Auction, span_s: tuple[int, int]) -> bool:
        contracts = list(auction.contracts_in(self.area))
        starts_s, ends_s = {each.start_s for each in contracts}, {each.end_s for each in contracts}
        codes = [each.currency_code for each in auction.currencies or ()]
        is_ours = not auction.portfolios or bool(auction.portfolios_in(self.area))
        covers = span_s[0] in starts_s and span_s[1] in ends_s
        return covers and is_ours and self.currency in (codes or [self.currency])

    def _portfolio(self, path: Path, auction: _Auction) -> str:
        """Return the portfolio for the orders, which must be in the market's currency."""
        given, listed = self.settings.portfolio, auction.portfolios_in(self.area)
        names = [each.name for each in listed if each.currency in (None, self.currency)]
        if given and (given in names or not listed):
            return given
        if not given and len(names) == 1:
            return names[0]
        raise InputError(
            f"orders.{self.market}.portfolio: name one that trades {self.area!r} in "
            f"{self.currency} ({path} has {', '.join(map(repr, names[:10])) or 'none'})"
        )

    def _filled(self, template: str, number: int = 0) -> str:
        values = {
            "day": f"{self.day:%Y%m%d}",
            "auction_day": f"{self.day - ONE_DAY:%Y%m%d}",
            "number": str(number),
            "number2": f"{number:02}",
            "number3": f"{number:03}",
        }
        return PLACEHOLDER.sub(lambda found: values[found[1]], template)
