"""A day's next bid sheet or offer of reserves, if anything that decides it has changed."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, get_args

import numpy as np

from crosstide.auctions import ENERGY, Auction, Basis
from crosstide.config.root import Config
from crosstide.documents.plan import Head, Reason, StartOrigin
from crosstide.documents.revision import GatedRevision, Revision, SheetMadeFrom, forecast_of
from crosstide.errors import PlanError
from crosstide.forecasting.forecaster import OWN_LABEL, Forecast
from crosstide.forecasting.history import Method
from crosstide.forecasting.scenarios import ErrorForecaster, Errors
from crosstide.inputs.report import credits_of
from crosstide.inputs.required import Purpose, market_key, role_of, valuing_keys
from crosstide.live.changes import reason_for
from crosstide.live.charge import day_start, same_charge, storable_mwh
from crosstide.live.inputs import series_fingerprints
from crosstide.live.state import DayState
from crosstide.model.positions import Positions, Solver
from crosstide.planning.fingerprints import counted_arrays, fingerprint
from crosstide.trading.commitment import Commitment, Sold, commit
from crosstide.trading.groups.group import uses_groups
from crosstide.trading.terms import for_delivery, for_settlement, terms_of

FOR_FORECASTS: tuple[Purpose, ...] = ("plan", "forecast")
# Methods of forecasting, poorest first.
_RANK = get_args(Method)


class NoForecastError(PlanError):
    """No market has a forecast yet, so nothing can be bid or offered."""


class _ChosenForecast(NamedTuple):
    """The forecast that a revision is made on, which may keep parts of the last revision's."""

    forecast: Forecast
    # A fingerprint of how each series was configured when its part was made.
    series: dict[str, str]
    # The markets whose prices are kept from the last revision.
    kept_markets: Sequence[str] = ()


def next_sheet(
    auction: Auction[Any], state: DayState, current: GatedRevision | None
) -> GatedRevision | None:
    """Solve and return the next revision of the day's bid sheet or offer, or None if none is due.

    A first one waits for a fetch and for its auction to be switched on, but one that is published
    will bind, so it goes on following settings and events regardless. The caller must check that
    the gate is still open. Raises PlanError if a revision is due and cannot be made, which is a
    NoForecastError if no market has a forecast for a first one.
    """
    if auction is ENERGY:
        state = replace(state, config=_with_bound_terms(state))
    config, day = state.config, state.day
    has_fresh_data = auction.is_enabled(config) and state.has_fetched
    if current is None and not has_fresh_data:
        return None
    standing = state.standing(auction.kind)
    state = replace(state, events=auction.limiting_events(state.events, standing.bound))
    fresh, fresh_errors = auction.forecast(ErrorForecaster(config, state.history, day, day), day)
    chosen = _choose_forecast(state, fresh, current, has_fresh_data)
    errors = _choose_errors(config, fresh_errors, current, chosen.kept_markets)
    soc_mwh, origin = day_start(config.battery, state.previous, state.measurement)
    basis = Basis(
        config=config,
        forecast=chosen.forecast,
        horizon=auction.horizon(
            config, chosen.forecast, state.events, state.bidding.is_on, standing.bound
        ),
        start_soc_mwh=storable_mwh(config.battery, soc_mwh),
        inputs=state.inputs,
        events=state.events,
        errors={name: Errors.from_json(each) for name, each in errors.items()},
        reserve_awards=state.offering.awards,
        is_bidding=state.bidding.is_on,
        bound=auction.bound_in(standing, _bound_bids(state)),
        submitted=standing.submitted_documents,
    )
    made_from = _made_from(auction, basis, state, chosen.series, errors)
    reason = _reason_to_revise(current, made_from, basis, origin) if current else "first"
    if reason is None:
        return None
    last, start = current.document if current else None, (basis.start_soc_mwh, origin)
    head = Head.following(last, config, day, state.now_s, "final", reason, start)
    choice = auction.choose(basis, state.options)
    document = auction.document(basis, choice, head, _credits(state))
    return Revision(document, auction.with_choice(made_from, choice))


def _with_bound_terms(state: DayState) -> Config:
    """Return the configuration with each bound market's rents and losses as they were at its gate.

    It is left as it is if those terms need series that are no longer fetched.
    """
    config, standing = state.config, state.standing("bids")
    if not standing.bound:
        return config
    terms = standing.with_terms(terms_of(config), dict.fromkeys(standing.bound))
    then = for_delivery(config, terms)
    keys, keys_now = (series_fingerprints(each, FOR_FORECASTS).keys() for each in (then, config))
    return then if keys == keys_now else config


def _made_from(
    auction: Auction[Any],
    basis: Basis,
    state: DayState,
    series: Mapping[str, str],
    errors: Mapping[str, Mapping[str, str | float]],
) -> SheetMadeFrom:
    """Return the record of what a revision is made from, by which the next one is found due."""
    config, forecast, horizon, bids = basis.config, basis.forecast, basis.horizon, basis.bound.bids
    arrays = (each.tobytes() for each in counted_arrays(horizon).values())
    others = *sorted(errors.items()), *auction.deciding_inputs(basis)
    return SheetMadeFrom(
        settings=fingerprint(config.battery, horizon.markets, *auction.deciding_settings(basis)),
        series=series,
        days=[each.isoformat() for each in forecast.inputs.days],
        forecast=forecast.inputs.by_name,
        inputs=fingerprint(forecast.methods, *arrays, *others),
        event=state.events_fingerprint,
        terms=state.standing(auction.kind).with_terms(terms_of(config), basis.bound.sold),
        errors=errors,
        around={name: _sale_fingerprint(bids, name) for name in bids.sold} if bids else {},
    )


def _bound_bids(state: DayState) -> Commitment | None:
    """Return what the bound markets have sold; None if none is bound or the day is not bid for.

    Those that closed before any sheet sold nothing.
    """
    standing, sold = state.standing("bids"), state.bidding.so_far
    if not (state.bidding.is_on and standing.bound):
        return None
    if sold is None:
        nothing = Positions(np.array([state.span_s[0]]), {})
        sold = commit(state.config, nothing, state.inputs, Solver(name="none", solve_s=0, gap=0))
    unsold = dict.fromkeys(sorted(standing.bound), Sold(revision=None, origin="assumed"))
    return replace(sold, sold=unsold | {**sold.sold})


def _sale_fingerprint(bids: Commitment, market: str) -> str:
    """Return a fingerprint of a bound market's position, and of which of its groups are unknown."""
    own = {each.name for each in bids.groups if each.market == market}
    assumed = [a["group"] for a in bids.awards if a["group"] in own and a["origin"] == "assumed"]
    return fingerprint(bids.positions.at(bids.positions.start_s, [market]).tolist(), assumed)


def _has_other_sale(current: GatedRevision, made_from: SheetMadeFrom, basis: Basis) -> bool:
    """Return whether a bound market has sold anything other than the current revision expects."""
    bids, before, steps = basis.bound.bids, current.made_from, current.document.steps
    for name, sale in made_from.around.items():
        assert bids is not None
        if name in before.around or name not in before.market_mw:
            if before.around.get(name) != sale:
                return True
            continue
        # The market was still open when this was made, so its own orders may be the ones that bind.
        own = Positions(steps.start_s, {name: np.array(before.market_mw[name])})
        at_s = np.union1d(steps.start_s, bids.positions.start_s)
        if not np.allclose(own.at(at_s, [name]), bids.positions.at(at_s, [name])):
            return True
    return False


def _reason_to_revise(
    current: GatedRevision, made_from: SheetMadeFrom, basis: Basis, origin: StartOrigin
) -> Reason | None:
    """Return why the current document is out of date, or None if nothing has changed."""
    before, battery = current.made_from, basis.config.battery
    has_new_settings = before.settings != made_from.settings
    has_moved = not same_charge(battery, current.document.start_soc_mwh, basis.start_soc_mwh)
    has_other_sale = _has_other_sale(current, made_from, basis)
    return reason_for(
        origin if has_moved and not has_new_settings else None,
        has_new_settings,
        before.inputs != made_from.inputs or has_other_sale,
        before.event != made_from.event or has_other_sale,
    )


def _credits(state: DayState) -> list[str]:
    """Return the credits of the day's inputs and of the last plan, whose prices feed forecasts."""
    previous = state.previous.document.credits if state.previous else ()
    return sorted({*previous, *credits_of(state.inputs)})


def _choose_errors(
    config: Config,
    fresh: Mapping[str, Errors],
    current: GatedRevision | None,
    kept_markets: Collection[str],
) -> dict[str, Mapping[str, str | float]]:
    """Return each market's past forecast errors as JSON, if there are exclusive groups.

    A market keeps the current revision's errors if it keeps that forecast, or has no new errors.
    """
    if not uses_groups(config):
        return {}
    new = {name: each.to_json() for name, each in fresh.items()}
    old = current.made_from.errors if current else {}
    return new | {
        name: each
        for name, each in old.items()
        if name in config.markets and (name in kept_markets or name not in new)
    }


def _choose_forecast(
    state: DayState, fresh: Forecast, current: GatedRevision | None, has_fresh_data: bool
) -> _ChosenForecast:
    """Return the fresh forecast, with the current revision's own wherever the fresh one is worse.

    The fresh one takes the day's link capacities from the state's inputs. Raises NoForecastError if
    there is no current revision and no market has a forecast.
    """
    # Unlike a backfill, the daemon knows whether the day's capacities are out yet.
    new = fresh.with_capacities(state.inputs)
    if current:
        return _better_forecast(state.config, new, current, has_fresh_data)
    if set(fresh.methods.values()) == {"none"}:
        raise NoForecastError("no market has recent prices or a price_forecast")
    return _ChosenForecast(new, series_fingerprints(state.config, FOR_FORECASTS))


def _better_forecast(
    config: Config, new: Forecast, sheet: GatedRevision, has_fresh_data: bool
) -> _ChosenForecast:
    """Return the new forecast, but keep the sheet's for each market or series where that is better.

    It is better before the first fetch, and when a source has failed since. Once there is fresh
    data, it is not kept for a series that has been configured otherwise, because the old source may
    have been wrong.
    """
    old, series = forecast_of(sheet), series_fingerprints(config, FOR_FORECASTS)
    made_from = sheet.made_from.series or series
    changed = {key for key in {*series, *made_from} if series.get(key) != made_from.get(key)}
    keys = {name: valuing_keys(config, name) for name in config.markets}
    markets = [name for name in keys if _has_usable_forecast(config, name, sheet, changed)]
    if has_fresh_data:
        unchanged = [name for name in markets if not changed.intersection(keys[name])]
        markets = _poorer_markets(new, old, unchanged)
    markets = [name for name in markets if old.methods[name] != "none"]
    kept = [key for name in markets for key in keys[name]]
    for key, each in new.inputs.by_name.items():
        role = role_of(key)
        if (role.table != "markets" or role.is_toll) and key in old.inputs.by_name:
            is_unknown, is_same = not each.series.known.any(), key not in changed
            if (is_unknown and is_same) if has_fresh_data else (is_unknown or is_same):
                kept.append(key)
    span_s = {
        key: (each.series.start_s, each.series.end_s) for key, each in new.inputs.by_name.items()
    }
    inputs = new.inputs.with_inputs(
        {key: old.inputs.by_name[key].over(*span_s[key]) for key in kept}
    )
    methods = {**new.methods, **{name: old.methods[name] for name in markets}}
    series |= {key: made_from.get(key, "") for key in kept}
    return _ChosenForecast(Forecast(inputs, methods), series, markets)


def _poorer_markets(new: Forecast, old: Forecast, markets: Sequence[str]) -> list[str]:
    """Return those of these markets whose new forecast is poorer than the old one.

    Each market's model draws on the others' prices. So once one market has fallen to a poorer
    method, all count as poorer, except those that rose to a better one or have their own forecast.
    """
    gain = {m: _RANK.index(new.methods[m]) - _RANK.index(old.methods[m]) for m in markets}
    if min(gain.values(), default=0) >= 0:
        return []
    return [m for m in markets if gain[m] < 0 or (gain[m] == 0 and new.methods[m] != "own")]


def _has_usable_forecast(
    config: Config, market: str, sheet: GatedRevision, changed: Collection[str]
) -> bool:
    """Return whether the sheet's forecast for this market still suits the market's settings.

    It does not if its series or its currency differ, or if it came from a `price_forecast` that has
    since been changed or removed. `changed` has the keys of the series that were reconfigured.
    """
    stored, own_key = sheet.made_from.forecast, market_key(market, "price_forecast")
    keys = valuing_keys(config, market)
    if not all(key in stored for key in keys):
        return False
    labels = {origin.label for origin in stored[keys[0]].origins}
    is_own = OWN_LABEL in labels or sheet.document.markets[market]["forecast"] == "own"
    if is_own and (own_key in changed or not config.markets[market].price_forecast):
        return False
    then = for_settlement(config, sheet.made_from.terms).markets.get(market)
    return then is not None and then.currency == config.markets[market].currency
