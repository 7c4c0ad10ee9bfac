"""A forecast of some days' inputs, and what it says of itself."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from crosstide.forecasting.history import LEAST_MODEL_DAYS, STALE_DAYS, Method
from crosstide.planning.inputs import Input, Inputs, Origin
from crosstide.planning.knowledge import known_in
from crosstide.planning.provenance import Notice

OWN_LABEL = "own forecast"


@dataclass(frozen=True, eq=False)
class Forecast:
    inputs: Inputs
    # By market: how its prices for the first day came about.
    methods: Mapping[str, Method]

    def with_capacities(self, published: Inputs) -> "Forecast":
        """Link capacities that are already out replace their forecasts."""
        changes = {}
        for name, series in known_in(published).items():
            if name.startswith("links.") and name.endswith("capacity_mw"):
                ours = self.inputs.by_name[name]
                given = series.window(ours.series.start_s, ours.series.end_s)
                if (given.known & (given.values != ours.series.values)).any():
                    known = Input.of(given, Origin("as published"))
                    changes[name] = known.filled_from(ours.series, Origin("last known", "forecast"))
        return Forecast(self.inputs.with_inputs(changes), self.methods)


def method_notices(
    days_by_method: Mapping[tuple[str, Method], int], use: str = "bids"
) -> Iterator[Notice]:
    """Say where history was too short for the model."""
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
