"""The terms that a bid sheet was made on. Once its gate has closed, no reload changes them."""

from collections.abc import Mapping
from operator import attrgetter
from typing import Any, NewType

from crosstide.config.markets import TOLLS, Link, Market
from crosstide.config.root import Config
from crosstide.config.series import Specs
from crosstide.inputs.fill import leading_rules

# The tables of the configuration that bear on money, as JSON. They hold no secret.
Terms = NewType("Terms", dict[str, Any])
_TABLES = {
    *("timezone", "battery", "markets", "links", "site"),
    *("blocking", "reserves", "planning", "island"),
}
# A series' source is not a term, because a source that has failed must be replaceable.
_MARKET_SOURCES = ("price", "buy_price", "sell_price", "per_eur")
_LINK_SOURCES = ("flow", "realised_flow")
_identity = attrgetter("currency", "zone", "price_keys")


def terms_of(config: Config) -> Terms:
    """Return the settings that bear on money, as they are stored with a sheet."""
    return Terms(config.model_dump(mode="json", include=_TABLES, exclude_unset=True))


def for_delivery(config: Config, terms: Terms | None) -> Config:
    """Return the configuration for delivering a sheet: its markets and links, today's battery.

    The site, the blocks and the reserves are today's too.
    """
    if terms is None or terms == terms_of(config):
        return config
    then = for_settlement(config, terms)
    floor = {"price_floor_eur_per_mwh": then.planning.price_floor_eur_per_mwh}
    now = {name: getattr(config, name) for name in ("battery", "site", "blocking", "reserves")}
    return then.model_copy(update=now | {"planning": config.planning.model_copy(update=floor)})


def for_settlement(config: Config, terms: Terms | None) -> Config:
    """Return the configuration as it was at the sheet's gate, with today's sources of series."""
    if terms is None or terms == terms_of(config):
        return config
    blocking = [_with_windows(block) for block in terms.get("blocking", ())]
    then = Config.model_validate({**terms, "blocking": blocking})
    markets = {name: _market(each, config.markets.get(name)) for name, each in then.markets.items()}
    links = {name: _link(each, config.links.get(name)) for name, each in then.links.items()}
    reserves = {
        name: each.model_copy(update={"price": config.reserves.get(name, each).price})
        for name, each in then.reserves.items()
    }
    tables = {name: getattr(then, name) for name in _TABLES}
    changed = {"markets": markets, "links": links, "reserves": reserves}
    return config.model_copy(update=tables | changed)


def _market(then: Market, now: Market | None) -> Market:
    if now is None or _identity(now) != _identity(then):
        return then
    tolls = (key for key in TOLLS if _is_fetched(getattr(then, key), getattr(now, key)))
    return then.model_copy(update={key: getattr(now, key) for key in (*_MARKET_SOURCES, *tolls)})


def _is_fetched(*tolls: Specs | float | None) -> bool:
    """Return whether each of these tolls comes from a file or a provider, and is not fixed."""
    return all(isinstance(each, tuple) and not leading_rules(each) for each in tolls)


def _link(then: Link, now: Link | None) -> Link:
    return then.model_copy(update={key: getattr(now or then, key) for key in _LINK_SOURCES})


def _with_windows(block: Mapping[str, Any]) -> dict[str, Any]:
    """Return a stored block's settings with their lists turned back into pairs."""
    pairs = {key: list(map(tuple, block[key])) for key in ("hours", "dates") if block.get(key)}
    return {**block, **pairs}
