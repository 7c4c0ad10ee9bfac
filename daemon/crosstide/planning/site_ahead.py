"""The room at a site's connection after each day's end, as far as it can be foreseen."""

import numpy as np

from crosstide.config.root import Config
from crosstide.inputs.fill import fixed_series, leading_rules
from crosstide.inputs.required import role_of
from crosstide.inputs.series import Inputs
from crosstide.model.arrays import Floats, Ints
from crosstide.model.calendar import SLOT_S
from crosstide.model.limits import FORESIGHT_SLOTS
from crosstide.model.site import connection_room_mw


def room_ahead_mw(config: Config, inputs: Inputs, day_edges_s: Ints) -> Floats:
    """Return the (2, days, FORESIGHT_SLOTS) room to charge and to discharge after each day."""

    def ahead_mw(key: str, default_mw: float) -> Floats:
        values_mw = _foreseen_mw(config, inputs, day_edges_s, key)
        return np.nan_to_num(values_mw, nan=default_mw, posinf=np.inf)

    generation_mw = ahead_mw("generation", 0.0).clip(min=0)
    return connection_room_mw(
        ahead_mw("import_limit_mw", np.inf),
        ahead_mw("export_limit_mw", np.inf),
        generation_mw,
        0 * generation_mw if config.site.curtailable else generation_mw,
        ahead_mw("load", 0.0) + config.battery.auxiliary_mw,
    )


def _foreseen_mw(config: Config, inputs: Inputs, day_edges_s: Ints, key: str) -> Floats:
    """Return one of the site's series after each day, as (days, FORESIGHT_SLOTS), or NaN.

    Numbers, windows and limits are known in advance. Load and generation are known only from
    `inputs.following`, so that no day of a backfill reads a later day's. Whatever is not known is
    taken to repeat the day itself.
    """
    name, slots = f"site.{key}", np.arange(FORESIGHT_SLOTS)
    if key not in config.site.series:
        return np.full((day_edges_s.size - 1, slots.size), np.nan)
    span_s = int(day_edges_s[0]), int(day_edges_s[-1]) + FORESIGHT_SLOTS * SLOT_S
    own = inputs.series(name).window(*span_s)
    known = fixed_series(leading_rules(config.site.series[key]), *span_s, config.zone)
    if name in inputs.following:
        known = known.filled_from(inputs.following[name].series)
    if role_of(name).is_site_limit:
        known = known.filled_from(own)
    midnights = ((day_edges_s - span_s[0]) // SLOT_S)[:, None]
    known_mw = known.values[midnights[1:] + slots]
    repeated_mw = own.values[midnights[:-1] + slots % np.diff(midnights, axis=0)]
    foreseen_mw: Floats = np.where(np.isnan(known_mw), repeated_mw, known_mw)
    return foreseen_mw
