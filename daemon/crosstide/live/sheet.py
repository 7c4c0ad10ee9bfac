"""A day's next bid sheet, if anything that decides it has changed."""

from collections.abc import Collection, Mapping, Sequence
from datetime import date
from typing import get_args

from crosstide.config.root import Config
from crosstide.documents.bid_sheet import bid_sheet
from crosstide.documents.plan import Head, Reason
from crosstide.documents.revision import Revision, SheetMadeFrom, SheetRevision, forecast_of
from crosstide.errors import PlanError
from crosstide.forecasting.forecaster import OWN_LABEL, Forecast
from crosstide.forecasting.history import Method
from crosstide.forecasting.scenarios import ErrorForecaster, Errors
from crosstide.inputs.report import credits_of
from crosstide.inputs.required import Purpose, market_key, role_of, valuing_keys
from crosstide.live.changes import reason_for
from crosstide.live.charge import day_start, same_charge, storable_mwh
from crosstide.live.state import DayState, series_fingerprints
from crosstide.model.calendar import parse_utc_s
from crosstide.model.positions import Positions
from crosstide.model.schedule import Schedule
from crosstide.planning.fingerprints import counted_arrays, fingerprint
from crosstide.trading.bids import bidding_horizon
from crosstide.trading.groups.bidding import make_bids
from crosstide.trading.groups.group import price_range, uses_groups
from crosstide.trading.terms import for_settlement, terms_of

FOR_FORECASTS: tuple[Purpose, ...] = ("plan", "forecast")
_RANK = get_args(Method)


class NoForecastError(PlanError):
    """There is nothing to bid on yet."""


def gate_s(config: Config, day: date, sheet: SheetRevision | None) -> int:
    """A later gate in the settings does not move that of a sheet that has been published."""
    configured_s = config.gate_closure_s(day)
    return min(configured_s, parse_utc_s(sheet.document.gate_closure)) if sheet else configured_s


def is_open(config: Config, day: date, sheet: SheetRevision | None, now_s: float) -> bool:
    """A gate that has closed on a sheet stays closed, whatever the settings or clock do."""
    return now_s < gate_s(config, day, sheet) and not (sheet and sheet.made_from.is_binding)


def next_sheet(state: DayState, current: SheetRevision | None) -> SheetRevision | None:
    """None where the current sheet is still the best. Raises PlanError if there can be none.

    A published sheet will bind, so it follows settings and events even with bidding switched off.
    """
    config, day = state.config, state.day
    is_informed = config.bidding.enabled and state.has_fetched
    if current is None and not is_informed:
        return None
    # Unlike a replay, the daemon knows whether the day's capacities are out yet.
    forecast, fresh = ErrorForecaster(config, state.history, day, day).with_errors(day)
    forecast = forecast.with_capacities(state.inputs)
    series, kept = series_fingerprints(config, FOR_FORECASTS), list[str]()
    if current:
        forecast, series, kept = _better_forecast(config, forecast, current, is_informed)
    elif set(forecast.methods.values()) == {"none"}:
        raise NoForecastError("no market has recent prices or a price_forecast")
    horizon = bidding_horizon(config, forecast.inputs, state.events)
    soc_mwh, origin = day_start(config.battery, state.previous, state.measurement)
    soc_mwh = storable_mwh(config.battery, soc_mwh)
    lots_mw = [market.lot_mw for market in config.markets.values()]
    errors = _errors(config, fresh, current, kept) if uses_groups(config) else {}
    settings = fingerprint(
        config.battery,
        horizon.markets,
        lots_mw,
        config.gate_closure_s(day),
        *_group_rules(config, day),
    )
    arrays = (each.tobytes() for each in counted_arrays(horizon).values())
    inputs = fingerprint(forecast.methods, *arrays, *sorted(errors.items()))
    reason: Reason | None = "first"
    if current:
        before, is_new = current.made_from, current.made_from.settings != settings
        has_moved = not same_charge(config.battery, current.document.start_soc_mwh, soc_mwh)
        is_told = before.event != state.events_fingerprint
        reason = reason_for(
            origin if has_moved and not is_new else None, is_new, before.inputs != inputs, is_told
        )
    if reason is None:
        return None
    spreads = {name: Errors.from_json(each) for name, each in errors.items()}
    bids = make_bids(config, horizon, forecast, spreads, soc_mwh, state.options)
    credits = {
        *(state.previous.document.credits if state.previous else ()),
        *credits_of(state.inputs),
    }
    start = bids.expected.start_soc_mwh, origin
    head = Head.following(
        current.document if current else None, config, day, state.now_s, "final", reason, start
    )
    made_from = SheetMadeFrom(
        settings=settings,
        series=series,
        days=[each.isoformat() for each in forecast.inputs.days],
        forecast=forecast.inputs.by_name,
        inputs=inputs,
        event=state.events_fingerprint,
        market_mw=_stored_mw(bids.expected),
        terms=terms_of(config),
        errors=errors,
        plain_mw=_stored_mw(bids.without_groups) if bids.without_groups else {},
    )
    return Revision(
        bid_sheet(config, head, forecast, bids, state.events, sorted(credits)), made_from
    )


def _stored_mw(schedule: Schedule) -> dict[str, list[float]]:
    return {name: mw.tolist() for name, mw in Positions.of(schedule).by_market_mw.items()}


def _group_rules(config: Config, day: date) -> list[object]:
    return [
        (name, market.exclusive_groups, market.blocks_per_group, price_range(config, name, day))
        for name, market in config.markets.items()
        if market.exclusive_groups
    ]


def _errors(
    config: Config, fresh: Mapping[str, Errors], sheet: SheetRevision | None, kept: Collection[str]
) -> dict[str, Mapping[str, str | float]]:
    """As they are stored. A market that keeps the sheet's forecast keeps its errors too."""
    new = {name: each.to_json() for name, each in fresh.items()}
    old, markets = sheet.made_from.errors if sheet else {}, config.markets
    return new | {
        n: each for n, each in old.items() if n in markets and (n in kept or n not in new)
    }


def _better_forecast(
    config: Config, new: Forecast, sheet: SheetRevision, is_informed: bool
) -> tuple[Forecast, dict[str, str], list[str]]:
    """The new forecast or in parts the sheet's own, how its series are configured, and those parts.

    A source that goes away takes back nothing that it had given, and until there has been a fetch
    the sheet's forecast is the best at hand. But one that was taken out may have been wrong.
    """
    old, series = forecast_of(sheet), series_fingerprints(config, FOR_FORECASTS)
    made_from = sheet.made_from.series or series
    changed = {key for key in {*series, *made_from} if series.get(key) != made_from.get(key)}
    keys = {name: valuing_keys(config, name) for name in config.markets}
    holding = [name for name in keys if _still_holds(config, name, keys[name], sheet, changed)]
    same = [name for name in holding if not changed.intersection(keys[name])]
    gain = {name: _RANK.index(new.methods[name]) - _RANK.index(old.methods[name]) for name in same}
    # Each market's model draws on the others' prices, so one that is lost makes them all poorer.
    is_poorer = min(gain.values(), default=0) < 0
    poorer = [name for name in same if is_poorer and gain[name] < (new.methods[name] != "own")]
    markets = [name for name in (poorer if is_informed else holding) if old.methods[name] != "none"]
    kept = [key for name in markets for key in keys[name]]
    methods = {**new.methods, **{name: old.methods[name] for name in markets}}
    for key, each in new.inputs.by_name.items():
        role = role_of(key)
        if (role.table != "markets" or role.is_toll) and key in old.inputs.by_name:
            is_unknown, is_same = not each.series.known.any(), key not in changed
            if (is_unknown and is_same) if is_informed else (is_unknown or is_same):
                kept.append(key)
    span_s = {
        key: (each.series.start_s, each.series.end_s) for key, each in new.inputs.by_name.items()
    }
    inputs = new.inputs.with_inputs(
        {key: old.inputs.by_name[key].over(*span_s[key]) for key in kept}
    )
    series |= {key: made_from.get(key, "") for key in kept}
    return Forecast(inputs, methods), series, markets


def _still_holds(
    config: Config, market: str, keys: Sequence[str], sheet: SheetRevision, changed: Collection[str]
) -> bool:
    """Whether the sheet has a forecast for the market as it is configured now."""
    stored, own_key = sheet.made_from.forecast, market_key(market, "price_forecast")
    if not all(key in stored for key in keys):
        return False
    labels = {origin.label for origin in stored[keys[0]].origins}
    is_own = OWN_LABEL in labels or sheet.document.markets[market]["forecast"] == "own"
    if is_own and (own_key in changed or not config.markets[market].price_forecast):
        return False
    then = for_settlement(config, sheet.made_from.terms).markets.get(market)
    return then is not None and then.currency == config.markets[market].currency
