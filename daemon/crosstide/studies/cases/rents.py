"""Flat rents that are far under what a link's capacity is likely to cost."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from crosstide.config.markets import TOLLS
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
    flat_eur_per_mwh: float
    # Of the dearer direction.
    mean_eur_per_mwh: float
    # Away from the battery, and towards it.
    rents: tuple[Series, Series]


def underpriced(config: Config, inputs: Inputs) -> dict[str, Estimate]:
    """By market. An island's simulated market has no auction for capacity."""
    found = {}
    for name in config.market_names[1:]:
        flat = config.markets[name].flat_rent_eur_per_mwh
        if flat is None or (config.island and config.island.market == name):
            continue
        prices = {key: inputs.series(key) for key in spread_keys(config, name)}
        rents = spread_rents(config, name, prices, inputs.days)
        mean = max((np.nanmean(each.values) for each in rents if each.known.any()), default=0)
        if flat < FAR_UNDER_SHARE * mean:
            found[name] = Estimate(flat, float(mean), rents)
    return found


def at_estimates(
    config: Config, inputs: Inputs, estimates: Mapping[str, Estimate]
) -> tuple[Case, Inputs]:
    """The first day has no estimate, and keeps its flat rent."""
    changes = {}
    for name, estimate in estimates.items():
        for key, rent in zip(TOLLS[:2], estimate.rents, strict=True):
            flat = Series.constant(estimate.flat_eur_per_mwh, rent.start_s, rent.end_s)
            origin = Origin("spread", "estimate")
            changes[market_key(name, key)] = Input.of(rent.filled_from(flat), origin)
    spread = (ProviderSpec(source="spread"),)
    varied = with_market_settings(config, list(estimates), rent_eur_per_mwh=spread)
    return Case(varied), inputs.with_inputs(changes)
