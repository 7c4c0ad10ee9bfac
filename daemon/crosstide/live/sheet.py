"""A day's next bid sheet or offer of reserves, if anything that decides it has changed."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import get_args

from crosstide.config.root import Config
from crosstide.documents.bid_sheet import bid_sheet
from crosstide.documents.offer import reserve_offer
from crosstide.documents.plan import Head, Kind, Reason, declared_events
from crosstide.documents.revision import (
    GatedRevision,
    OfferRevision,
    Revision,
    SheetMadeFrom,
    SheetRevision,
    forecast_of,
)
from crosstide.errors import PlanError
from crosstide.forecasting.forecaster import OWN_LABEL, Forecast, Forecaster
from crosstide.forecasting.history import Method
from crosstide.forecasting.scenarios import ErrorForecaster, Errors
from crosstide.inputs.report import credits_of
from crosstide.inputs.required import Purpose, market_key, role_of, valuing_keys
from crosstide.live.changes import reason_for
from crosstide.live.charge import day_start, same_charge, storable_mwh
from crosstide.live.state import DayState, series_fingerprints
from crosstide.model.calendar import parse_utc_s
from crosstide.model.limits import blocked_unavailable_mw
from crosstide.model.positions import Positions
from crosstide.model.problem import Problem
from crosstide.model.reserves import HeldReserve
from crosstide.model.schedule import Schedule
from crosstide.planning.fingerprints import counted_arrays, fingerprint
from crosstide.trading.bids import bidding_horizon
from crosstide.trading.groups.bidding import make_bids
from crosstide.trading.groups.group import price_range, uses_groups
from crosstide.trading.reserves.awards import assumption_notices
from crosstide.trading.reserves.ladders import make_offer, offering_horizon
from crosstide.trading.terms import for_settlement, terms_of

FOR_FORECASTS: tuple[Purpose, ...] = ("plan", "forecast")
_RANK = get_args(Method)


class NoForecastError(PlanError):
    """There is nothing to bid on yet."""


def gate_s(config: Config, day: date, sheet: GatedRevision | None, kind: Kind = "bids") -> int:
    """A later gate in the settings does not move that of a sheet that has been published."""
    configured_s = config.gate_closure_s(day) if kind == "bids" else config.offer_gate_s(day)
    return min(configured_s, parse_utc_s(sheet.document.gate_closure)) if sheet else configured_s


def is_open(
    config: Config, day: date, sheet: GatedRevision | None, now_s: float, kind: Kind = "bids"
) -> bool:
    """A gate that has closed on a sheet stays closed, whatever the settings or clock do."""
    return now_s < gate_s(config, day, sheet, kind) and not (sheet and sheet.made_from.is_binding)


def next_sheet(state: DayState, current: SheetRevision | None) -> SheetRevision | None:
    """None where the current sheet is still the best. Raises PlanError if there can be none.

    A published sheet will bind, so it follows settings and events even with bidding switched off.
    """
    config, day = state.config, state.day
    is_informed = config.bidding.enabled and state.has_fetched
    if current is None and not is_informed:
        return None
    forecast, fresh = ErrorForecaster(config, state.history, day, day).with_errors(day)
    draft = _Draft(state, current, forecast, is_informed)
    horizon = bidding_horizon(config, draft.forecast.inputs, state.events)
    errors = _errors(config, fresh, current, draft.kept) if uses_groups(config) else {}
    lots_mw = [market.lot_mw for market in config.markets.values()]
    rules = lots_mw, config.gate_closure_s(day), *_group_rules(config, day)
    doubts = [*assumption_notices(state.reserve_awards)]
    # Where all the power is blocked, an outage changes no limit.
    lacking_mw = filter(None, blocked_unavailable_mw(horizon, state.events).tolist())
    made_from = draft.made_from(horizon, rules, [*sorted(errors.items()), *doubts, *lacking_mw])
    if (head := draft.head(made_from)) is None:
        return None
    spreads = {name: Errors.from_json(each) for name, each in errors.items()}
    bids = make_bids(config, horizon, draft.forecast, spreads, head.start_soc_mwh, state.options)
    sheet = bid_sheet(config, head, draft.forecast, bids, state.events, draft.credits, doubts)
    return Revision(
        replace(sheet, events=declared_events(state.events)),
        replace(
            made_from,
            market_mw=_stored_mw(bids.expected),
            errors=errors,
            plain_mw=_stored_mw(bids.without_groups) if bids.without_groups else {},
        ),
    )


def next_offer(state: DayState, current: OfferRevision | None) -> OfferRevision | None:
    """As `next_sheet`. Once a reload has taken the reserves out, it offers nothing."""
    config, day = state.config, state.day
    is_informed = bool(config.reserves) and state.has_fetched
    if current is None and not is_informed:
        return None
    # What it holds follows from it, and is no event to revise it for.
    state = replace(state, events=[e for e in state.events if not isinstance(e, HeldReserve)])
    forecast = Forecaster(config, state.history, day, day).before_reserve_gate(day)
    draft = _Draft(state, current, forecast, is_informed)
    horizon = offering_horizon(config, draft.forecast.inputs, state.events)
    rules = config.reserves, config.offer_gate_s(day), state.is_bidding
    made_from = draft.made_from(horizon, rules, ())
    if (head := draft.head(made_from)) is None:
        return None
    offered = make_offer(config, horizon, head.start_soc_mwh, state.options, state.is_bidding)
    offer = reserve_offer(config, head, draft.forecast, offered, draft.credits, state.inputs)
    return Revision(replace(offer, events=declared_events(state.events)), made_from)


class _Draft:
    """What bids and offers share: the forecast, the starting charge, and the reason to revise."""

    def __init__(
        self, state: DayState, current: GatedRevision | None, fresh: Forecast, is_informed: bool
    ) -> None:
        self.state, self.current, config = state, current, state.config
        # Unlike a replay, the daemon knows whether the day's capacities are out yet.
        self.forecast = fresh.with_capacities(state.inputs)
        self.series, self.kept = series_fingerprints(config, FOR_FORECASTS), list[str]()
        if current:
            better = _better_forecast(config, self.forecast, current, is_informed)
            self.forecast, self.series, self.kept = better
        elif set(fresh.methods.values()) == {"none"}:
            raise NoForecastError("no market has recent prices or a price_forecast")

    @property
    def credits(self) -> list[str]:
        previous = self.state.previous
        return sorted(
            {*(previous.document.credits if previous else ()), *credits_of(self.state.inputs)}
        )

    def made_from(
        self, horizon: Problem, rules: Sequence[object], other_inputs: Sequence[object]
    ) -> SheetMadeFrom:
        config, forecast = self.state.config, self.forecast
        arrays = (each.tobytes() for each in counted_arrays(horizon).values())
        return SheetMadeFrom(
            settings=fingerprint(config.battery, horizon.markets, *rules),
            series=self.series,
            days=[each.isoformat() for each in forecast.inputs.days],
            forecast=forecast.inputs.by_name,
            inputs=fingerprint(forecast.methods, *arrays, *other_inputs),
            event=self.state.events_fingerprint,
            terms=terms_of(config),
        )

    def head(self, made_from: SheetMadeFrom) -> Head | None:
        """None where nothing has changed."""
        state, current, battery = self.state, self.current, self.state.config.battery
        soc_mwh, origin = day_start(battery, state.previous, state.measurement)
        soc_mwh = storable_mwh(battery, soc_mwh)
        reason: Reason | None = "first"
        if current:
            before, is_new = current.made_from, current.made_from.settings != made_from.settings
            has_moved = not same_charge(battery, current.document.start_soc_mwh, soc_mwh)
            reason = reason_for(
                origin if has_moved and not is_new else None,
                is_new,
                before.inputs != made_from.inputs,
                before.event != made_from.event,
            )
        if reason is None:
            return None
        last, start = current.document if current else None, (soc_mwh, origin)
        return Head.following(last, state.config, state.day, state.now_s, "final", reason, start)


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
    config: Config, new: Forecast, sheet: GatedRevision, is_informed: bool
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
    config: Config, market: str, keys: Sequence[str], sheet: GatedRevision, changed: Collection[str]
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
