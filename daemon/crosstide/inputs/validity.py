"""Which sources and which values a series may have."""

from crosstide.config.series import ProviderSpec, Spec, WindowSpec
from crosstide.errors import InputError
from crosstide.inputs.fill import without
from crosstide.inputs.required import RequiredSeries, Role
from crosstide.model.calendar import SLOT_S, iso_utc
from crosstide.model.series import Series

MAX_MAGNITUDE = 1e9


class NegativeValueError(InputError):
    """A series has negative values where none may be. `rest` is the series without them."""

    def __init__(self, message: str, rest: Series) -> None:
        super().__init__(message)
        self.rest = rest


def is_charge(role: Role) -> bool:
    """Return whether the series is a rent, a levy or a fee."""
    return role.is_toll or (role.table == "site" and role.key.endswith("_fee_eur_per_mwh"))


def refuse_misplaced_spec(need: RequiredSeries, spec: Spec) -> None:
    item = need.query.item
    if isinstance(spec, WindowSpec) and item == "exchange_rate" and spec.value <= 0:
        raise InputError(f"{need.name} must be above zero")
    if not isinstance(spec, ProviderSpec):
        return
    if spec.source == "spread" and item != "rent":
        raise InputError(
            f"{need.name}: spread estimates the price of link capacity, so it can only give a "
            "market's rent_eur_per_mwh or import_rent_eur_per_mwh"
        )
    if spec.kind in ("solar", "wind") and item not in ("solar", spec.kind):
        raise InputError(f'{need.name}: kind = "{spec.kind}" is only for site.generation')


def refuse_absurd_values(need: RequiredSeries, source: str, series: Series) -> None:
    least = 1 / MAX_MAGNITUDE if need.query.item == "exchange_rate" else -MAX_MAGNITUDE
    absurd = (series.values < least) | (series.values > MAX_MAGNITUDE)
    if absurd.any():
        slot = int(absurd.argmax())
        raise InputError(
            f"{need.name}: {source}: the value {series.values[slot]:g} for "
            f"{iso_utc(series.start_s + slot * SLOT_S)} is outside {least:g} to {MAX_MAGNITUDE:g}"
        )


def refuse_negative_values(need: RequiredSeries, source: str, series: Series) -> None:
    """Raise NegativeValueError for a negative value in a series that may have none.

    Generation and load may be negative, since a meter at rest reads either side of zero.
    """
    role = need.role
    if not (is_charge(role) or role.is_site_limit or role.table == "reserves"):
        return
    is_negative = series.values < 0
    if is_negative.any():
        slot = int(is_negative.argmax())
        raise NegativeValueError(
            f"{need.name} must not be negative, but {source} gives {series.values[slot]:g} for "
            f"{iso_utc(series.start_s + slot * SLOT_S)}",
            without(series, is_negative),
        )
