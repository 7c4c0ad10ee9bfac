"""Which block order of each group the auction accepted: as reported, or as the prices imply."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import WithJsonSchema

from crosstide.config.root import Config
from crosstide.inputs.required import price_keys
from crosstide.inputs.series import Input, Inputs
from crosstide.model.calendar import SLOT_S
from crosstide.model.notices import Notice
from crosstide.model.settings import Record
from crosstide.trading.groups.group import Group

# By group, the block that the exchange accepted, or None.
Reported = Mapping[str, str | None]
# Block orders whose surplus for each MWh is nearer than this tie, and the first listed wins.
_TIE = 1e-7


class Award(Record):
    group: str
    block: str | None
    """The accepted one. Null: the whole group was rejected."""
    origin: Annotated[
        Literal["assumed", "inferred", "reported"], WithJsonSchema({"type": "string"})
    ]
    """`reported` by the operator, `inferred` from the cleared prices, or `assumed` without them."""


def clear(
    config: Config,
    groups: Sequence[Group],
    prices: Inputs,
    reported: Reported,
    earlier: Sequence[Award] = (),
) -> list[Award]:
    """Return each group's result: as reported, else by the prices, else as inferred `earlier`."""
    awards, inferred = [], {each["group"]: each for each in earlier if each["origin"] == "inferred"}
    for group in groups:
        if (key := reported_as(group, reported)) is not None:
            awards.append(Award(group=group.name, block=reported[key], origin="reported"))
        else:
            award = _at_prices(config, group, prices)
            awards.append(
                inferred.get(group.name, award) if award["origin"] == "assumed" else award
            )
    return awards


def reported_as(group: Group, reported: Reported) -> str | None:
    """Return the name under which a group's result was reported, or None if it was not."""
    return next((name for name in (group.full_name, group.name) if name in reported), None)


def _at_prices(config: Config, group: Group, prices: Inputs) -> Award:
    """Return the group's result at these prices: the block order with the greatest surplus, if any.

    The auction goes by its own prices, in its own currency and before any floor.
    """
    span_s = int(group.edges_s[0]), int(group.edges_s[-1])
    key = price_keys(config, group.market)[group.side == "sell"]
    given = prices.by_name.get(key) or Input.missing(*span_s)
    if not (at_hand := given.series.window(*span_s)).known.all():
        return Award(group=group.name, block=group.block_names[0], origin="assumed")
    volume_mw = group.volumes_at(np.arange(*span_s, SLOT_S))
    surplus = group.sign * (volume_mw @ at_hand.values / volume_mw.sum(axis=1) - group.limit_prices)
    best = int(np.argmax(surplus >= surplus.max() - _TIE))
    block = group.block_names[best] if surplus[best] >= -_TIE else None
    is_real = given.real_values().window(*span_s).known.all()
    return Award(group=group.name, block=block, origin="inferred" if is_real else "assumed")


def block_indices(groups: Sequence[Group], awards: Sequence[Award]) -> list[int | None]:
    return [
        None if award["block"] is None else group.block_names.index(award["block"])
        for group, award in zip(groups, awards, strict=True)
    ]


def award_notices(awards: Sequence[Award]) -> Iterator[Notice]:
    if rejected := [each["group"] for each in awards if each["block"] is None]:
        message = (
            f"no block of {', '.join(rejected)} was accepted. The plan delivers as much of the "
            "other positions as the battery then can, and states the rest as deviation"
        )
        yield Notice(code="group_rejected", message=message)
    if assumed := [each["group"] for each in awards if each["origin"] == "assumed"]:
        message = (
            f"the prices that decide {', '.join(assumed)} are missing or incomplete, so the "
            "accepted block is assumed, and may be wrong; report the exchange's result"
        )
        yield Notice(code="group_assumed", message=message)
