"""Inputs for days that are not known yet, forecast from those that are."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Literal

import numpy as np

from crosstide.config.root import Config
from crosstide.config.series import is_fixed
from crosstide.forecasting.costs import foreseen
from crosstide.forecasting.history import (
    LEAST_MODEL_DAYS,
    STALE_DAYS,
    WINDOW_DAYS,
    History,
    Method,
    auction_zone,
)
from crosstide.forecasting.prices import forecast_hours
from crosstide.forecasting.tables import (
    COLUMNS,
    Layout,
    hourly,
    last_known,
    typical_day,
    within_hours,
)
from crosstide.inputs.fill import fixed_series, leading_rules
from crosstide.inputs.required import (
    RequiredSeries,
    Role,
    cost_keys,
    market_key,
    price_keys,
    required_series,
    reserve_key,
    role_of,
)
from crosstide.inputs.series import Input, Inputs, Origin
from crosstide.model.arrays import Floats
from crosstide.model.calendar import ONE_DAY, day_span_s, days_between, midnight_s
from crosstide.model.notices import Notice
from crosstide.model.series import Series

OWN_LABEL = "own forecast"
# The gate that a forecast is made for. A look-ahead has none.
Gate = Literal["reserves", "energy"] | None


@dataclass(frozen=True, eq=False)
class Forecast:
    inputs: Inputs
    # By market: how its prices for the first day came about.
    methods: Mapping[str, Method]

    def with_capacities(self, published: Inputs) -> "Forecast":
        """Return the forecast with any published capacities, tolls and site series in it."""
        changes = {}
        for name, each in published.by_name.items():
            role = role_of(name)
            if role.is_capacity or role.is_cost:
                ours = self.inputs.by_name[name]
                given = each.real_values().window(ours.series.start_s, ours.series.end_s)
                if (given.known & (given.values != ours.series.values)).any():
                    known = Input.of(given, Origin("as published"))
                    changes[name] = known.or_else(ours)
        return Forecast(self.inputs.with_inputs(changes), self.methods).with_notices(published)

    def with_notices(self, read: Inputs) -> "Forecast":
        """Return the forecast with the warnings about how the series behind it were read."""
        changes = {
            name: each.doubted(read.by_name[name].notices)
            for name, each in self.inputs.by_name.items()
            if name in read.by_name
        }
        return Forecast(self.inputs.with_inputs(changes), self.methods)


def method_notices(
    days_by_method: Mapping[tuple[str, Method], int], use: str = "bids"
) -> Iterator[Notice]:
    """Yield a warning for each market whose history was too short for the model."""
    for (market, method), days in days_by_method.items():
        when = f" ({days} times)" if days > 1 else ""
        if method == "profile":
            message = (
                f"markets.{market} had under {LEAST_MODEL_DAYS} days of price history{when}, so "
                f"the forecast for the {use} fell back to a simple profile"
            )
            yield Notice(code="forecast_fallback", message=message)
        elif method == "none":
            message = (
                f"markets.{market} had no prices from the {STALE_DAYS} days before, or no exchange "
                f"rate{when}, so it had no forecast and was left out of the {use}"
            )
            yield Notice(code="no_forecast", message=message)


_LABELS: dict[Method, str] = {
    "none": "no forecast",
    "profile": "profile of recent days",
    "model": "forecast",
    "own": OWN_LABEL,
}


class Forecaster:
    """Forecasts for decisions on the delivery days from `first` to `last`."""

    def __init__(self, config: Config, known: History, first: date, last: date) -> None:
        self.config, self._known = config, known
        self._zone = auction_zone(config.zone, first)
        self._first = first - timedelta(WINDOW_DAYS + 1)
        layout = Layout(days_between(self._first, last), self._zone)
        self._needs = {need.name: need for need in required_series(config)}
        self._cost_keys = cost_keys(config)
        series = {name: known.get(name, Series.missing()) for name in self._needs}
        self._tables = {name: layout.table(each) for name, each in series.items()}
        names = config.market_names
        buy, sell = np.array([self._euros(name) for name in names]).swapaxes(0, 1)
        self._mid, self._half_spread = (buy + sell) / 2, (buy - sell) / 2
        self._hours = hourly(self._mid)
        self._minutes = [layout.step_minutes(series[price_keys(config, m)[0]]) for m in names]

    def before_gate(self, day: date) -> Forecast:
        """Return the forecast of the day and its look-ahead, as seen on the morning before.

        Prices are known to the end of the day before. That day's flows are still under way, so they
        are not used.
        """
        days = days_between(day, day + timedelta(self.config.planning.lookahead_days))
        row = (day - self._first).days
        keys = (
            key for key in self._needs if role_of(key).key in ("load_forecast", "wind_forecast")
        )
        drivers = [hourly(self._tables[key][row - WINDOW_DAYS : row + 1]) for key in keys]
        return self._forecast(days, drivers, gate="energy")

    def before_reserve_gate(self, day: date) -> Forecast:
        """Return the forecast as seen before the day's load, wind and sun are published."""
        days = days_between(day, day + timedelta(self.config.planning.lookahead_days))
        return self._forecast(days, drivers=(), gate="reserves")

    def beyond(self, day: date) -> Forecast:
        """Return the forecast of the look-ahead after a day whose own prices are known."""
        days = days_between(day + ONE_DAY, day + timedelta(self.config.planning.lookahead_days))
        return self._forecast(days, drivers=(), gate=None)

    def _forecast(self, days: Sequence[date], drivers: Sequence[Floats], gate: Gate) -> Forecast:
        row = (days[0] - self._first).days
        past = slice(row - WINDOW_DAYS, row)
        # On another clock, the last local day runs into one more auction day.
        last = days[-1] + timedelta(self._zone.key != self.config.timezone)
        layout = Layout(days_between(days[0], last), self._zone)
        forecast = forecast_hours(days[0], layout.rows, self._hours[:, past], drivers)
        span_s = tuple(midnight_s(day, self.config.zone) for day in (days[0], days[-1] + ONE_DAY))
        by_name = dict(self._links(layout, slice(past.start, row - bool(gate))))
        reserves = self.config.reserves if gate == "reserves" else ()
        for name in (*self._cost_keys, *map(reserve_key, reserves)):
            need = self._needs[name]
            # A site's series may be metered, and the day before is still under way.
            days_known = slice(past.start, row - (gate == "reserves" and need.role.is_site_power))
            typical = _repeated(layout, typical_day(self._tables[name][days_known]), "").series
            is_given = _is_given_by(gate, need.role)
            by_name[name] = foreseen(self.config, need, self._known, typical, days, is_given)
        for market, (hours, method) in enumerate(
            zip(forecast.prices, forecast.methods, strict=True)
        ):
            by_name.update(self._market(market, layout, past, hours, _LABELS[method]))
        inputs = Inputs(tuple(days), by_name).within(tuple(days), *span_s)
        methods = {
            name: "own" if self._has_own(name, inputs) else method
            for name, method in zip(self.config.market_names, forecast.methods, strict=True)
        }
        return Forecast(inputs, methods)

    def _market(
        self, market: int, layout: Layout, past: slice, hours: Floats, label: str
    ) -> Iterator[tuple[str, Input]]:
        """Yield a market's forecast prices in its currency, at the last known rate and step."""
        name, minutes = self.config.market_names[market], self._minutes[market][past]
        rate, rate_key = 1.0, market_key(name, "per_eur")
        if rate_key in self._needs:
            rate = float(self._or_constant(rate_key, last_known(self._tables[rate_key][past])))
            yield rate_key, _repeated(layout, np.full(COLUMNS, rate), "last known")
        step_minutes = int(minutes[minutes > 0][-1]) if minutes.any() else 60
        quarters = within_hours(hours, self._mid[market, past][minutes % 60 > 0], step_minutes)
        own = self._own(name).window(layout.start_s, layout.end_s)
        mid = Input.of(own, Origin(_LABELS["own"], "forecast"))
        mid = mid.filled_from(
            layout.series(quarters * rate, step_minutes), Origin(label, "forecast")
        )
        buy_key, sell_key = price_keys(self.config, name)
        if buy_key == sell_key:
            yield buy_key, mid
            return
        half_spread = np.nan_to_num(hourly(typical_day(self._half_spread[market, past]))) * rate
        per_slot = _repeated(layout, np.repeat(half_spread, 4), "").series.values
        for key, sign in ((buy_key, 1), (sell_key, -1)):
            values = mid.series.values + sign * per_slot
            yield key, replace(mid, series=replace(mid.series, values=values))

    def _links(self, layout: Layout, past: slice) -> Iterator[tuple[str, Input]]:
        for name, need in self._needs.items():
            if need.role.table == "links" and need.purpose == "plan":
                table = self._tables[name][past]
                is_capacity = need.query.item == "capacity"
                day = np.full(COLUMNS, last_known(table)) if is_capacity else typical_day(table)
                label = "last known" if is_capacity else "median of the last week"
                label = "constant" if isinstance(need.specs[0], float) else label
                yield (
                    name,
                    self._by_rule(need, _repeated(layout, self._or_constant(name, day), label)),
                )

    def _by_rule(self, need: RequiredSeries, forecast: Input) -> Input:
        """Return the forecast with the values that windows give, which are known in advance."""
        if isinstance(need.specs[0], float) or not is_fixed(need.specs[0]):
            return forecast
        span_s = forecast.series.start_s, forecast.series.end_s
        fixed = fixed_series(leading_rules(need.specs), *span_s, self.config.zone)
        return Input.of(fixed, Origin("constant", "forecast")).or_else(forecast)

    def _or_constant(self, name: str, values: Floats | float) -> Floats:
        """Return the series' configured number if it has one, and otherwise these values."""
        constant = next((s for s in self._needs[name].specs if isinstance(s, float)), np.nan)
        return np.where(np.isnan(values), constant, values)

    def _own(self, market: str) -> Series:
        return self._known.get(market_key(market, "price_forecast"), Series.missing())

    def _has_own(self, market: str, forecast: Inputs) -> bool:
        """Return whether the user's forecast covers the first day, and has an exchange rate."""
        rate = forecast.by_name.get(market_key(market, "per_eur"))
        own = self._own(market).window(*day_span_s(forecast.days[0], self.config.zone))
        return bool(own.known.all() and (rate is None or rate.series.known.any()))

    def _euros(self, market: str) -> list[Floats]:
        rate = self._tables.get(market_key(market, "per_eur"), 1.0)
        return [self._tables[key] / rate for key in price_keys(self.config, market)]


def _is_given_by(gate: Gate, role: Role) -> bool:
    """Return whether a decision at this gate may use the series' values for the days ahead.

    A site's generation, load and limits are forecasts by nature, and are out by the time of the
    bids. A rent or a fee may clear after the gate, so only a look-ahead reads a site's fees.
    """
    return role.table == "site" if gate is None else gate == "energy" and role.is_site_power


def _repeated(layout: Layout, day: Floats, label: str) -> Input:
    return Input.of(layout.series(np.tile(day, (layout.rows, 1)), 15), Origin(label, "forecast"))
