"""Flat rents that are far under what a link's capacity is likely to cost."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from crosstide.config.markets import TOLLS, Market
from crosstide.config.root import Config
from crosstide.config.series import ProviderSpec
from crosstide.inputs.required import market_key
from crosstide.inputs.series import Input, Inputs, Origin
from crosstide.inputs.spread import spread_keys, spread_rents
from crosstide.model.series import Series
from crosstide.studies.cases.variants import Case, with_market_settings

# A flat rent under this share of the estimate is no small error.
FAR_UNDER_SHARE = 0.5


class Estimate(NamedTuple):
    # Both are of the dearer direction.
    flat_eur_per_mwh: float
    mean_eur_per_mwh: float
    # Away from the battery, and towards it.
    rents: tuple[Series, Series]


def underpriced(config: Config, inputs: Inputs) -> dict[str, Estimate]:
    """Return an estimated rent for each market whose flat rent is far below it.

    An island's simulated market has no auction for capacity, and is left out.
    """
    found = {}
    for name in config.market_names[1:]:
        flat = _flat_rents(config.markets[name])
        if not flat or (config.island and config.island.market == name):
            continue
        prices = {key: inputs.series(key) for key in spread_keys(config, name)}
        rents = spread_rents(config, name, prices, inputs.days)
        means = [float(np.nanmean(each.values)) if each.known.any() else 0.0 for each in rents]
        dearer = int(np.argmax(means))
        if flat[dearer] < FAR_UNDER_SHARE * means[dearer]:
            found[name] = Estimate(flat[dearer], means[dearer], rents)
    return found


def _flat_rents(market: Market) -> tuple[float, float] | None:
    match market.rent_eur_per_mwh, market.import_rent_eur_per_mwh:
        case float(both), None:
            return both, both
        case float(outward), (float(inward),):
            return outward, inward
    return None


def at_estimates(
    config: Config, inputs: Inputs, estimates: Mapping[str, Estimate]
) -> tuple[Case, Inputs]:
    """Return the case with these estimated rents. The first day has none, and keeps its own."""
    changes = {}
    for name, estimate in estimates.items():
        for key, rent in zip(TOLLS[:2], estimate.rents, strict=True):
            flat = Series.constant(estimate.flat_eur_per_mwh, rent.start_s, rent.end_s)
            origin = Origin("spread", "estimate")
            changes[market_key(name, key)] = Input.of(rent.filled_from(flat), origin)
    spread = (ProviderSpec(source="spread"),)
    rents = {"rent_eur_per_mwh": spread, "import_rent_eur_per_mwh": None}
    varied = with_market_settings(config, list(estimates), **rents)
    return Case(varied), inputs.with_inputs(changes)
