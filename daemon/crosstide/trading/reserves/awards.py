"""What each ladder of an offer was awarded, how that is known, and the capacity that it holds."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Literal

from crosstide.errors import InputError
from crosstide.inputs.required import reserve_key
from crosstide.model.battery import Battery
from crosstide.model.blocking import Blocked
from crosstide.model.calendar import HOUR_S, parse_utc_s
from crosstide.model.notices import Notice
from crosstide.model.reserves import HeldReserve, ReserveTerms
from crosstide.model.series import Series
from crosstide.model.settings import Record, Time
from crosstide.trading.reserves.ladders import Ladder, awarded_mw

# By reserve, a value for each delivery period in order of time. None leaves a period as it is.
ByBlock = Mapping[str, Sequence[float | None]]


class ReserveAward(Record):
    reserve: str
    start: Time
    end: Time
    offered_mw: float
    awarded_mw: float
    price_eur_per_mw_h: float | None
    """As cleared; null while it is not known."""
    origin: Literal["assumed", "inferred", "reported"]
    """Assumed: no result is known, so the whole offer is held. Inferred: from the cleared price."""


def clear(
    ladders: Sequence[Ladder],
    published: Mapping[str, Series],
    now_s: float,
    earlier: Iterable[ReserveAward] = (),
) -> list[ReserveAward]:
    """Return an award for each ladder, from its cleared price or from what was known `earlier`.

    `published` has the series by dotted key, with no stand-ins among their values.
    """
    known = {(each["reserve"], each["start"]): each for each in earlier}
    return [
        _award(each, published, now_s, known.get((each["reserve"], each["start"])))
        for each in ladders
    ]


def reported(
    battery: Battery,
    ladders: Sequence[Ladder],
    known: Sequence[ReserveAward],
    volumes_mw: ByBlock,
    prices_eur_per_mw_h: ByBlock,
) -> list[ReserveAward]:
    """Return an operator's figures as awards. Raise InputError unless they fit the ladders."""
    counts = Counter(each["reserve"] for each in ladders)
    for key, given in (("awarded_mw", volumes_mw), ("price_eur_per_mw_h", prices_eur_per_mw_h)):
        for name, values in given.items():
            if name not in counts:
                offered = ", ".join(counts) or "none"
                raise InputError(f"{key}: the offer has no reserve {name!r} (reserves: {offered})")
            if len(values) != counts[name] or name not in volumes_mw:
                raise InputError(f"{key}: give {counts[name]} values for {name}, with awarded_mw")
    awards, blocks = [], Counter[str]()
    for ladder, award in zip(ladders, known, strict=True):
        name = ladder["reserve"]
        block, blocks[name] = blocks[name], blocks[name] + 1
        if name not in volumes_mw or (volume_mw := volumes_mw[name][block]) is None:
            continue
        if volume_mw > (rated_mw := _terms(ladder).rated_mw(battery)):
            raise InputError(f"awarded_mw: {volume_mw:g} is above the battery's {rated_mw:g} MW")
        price = prices_eur_per_mw_h[name][block] if name in prices_eur_per_mw_h else None
        award = award if price is None else award | {"price_eur_per_mw_h": price}
        awards.append(award | {"awarded_mw": volume_mw, "origin": "reported"})
    if not awards:
        raise InputError("awarded_mw: give the award of at least one block")
    return awards


def beyond_the_offer(awards: Iterable[ReserveAward]) -> Iterator[str]:
    """Yield a warning for each award above what was offered, which may be mistyped."""
    for each in awards:
        if each["awarded_mw"] > each["offered_mw"]:
            yield (
                f"{each['reserve']} from {each['start']}: {each['awarded_mw']:g} MW is held, "
                f"though only {each['offered_mw']:g} were offered"
            )


def held(
    battery: Battery, ladders: Sequence[Ladder], awards: Sequence[ReserveAward]
) -> list[HeldReserve]:
    """Return the capacity that each award holds back, on the offer's terms and for this battery."""
    blocks = []
    for ladder, award in zip(ladders, awards, strict=True):
        terms = _terms(ladder)
        amounts = (terms.blocked_per_mw(battery) * award["awarded_mw"]).tolist()
        blocks.append(
            HeldReserve(
                start_s=parse_utc_s(award["start"]),
                end_s=parse_utc_s(award["end"]),
                blocked=Blocked.model_construct(
                    **dict(zip(Blocked.model_fields, amounts, strict=True))
                ),
                reserve=terms.name,
                power_mw=award["awarded_mw"],
                price_eur_per_mw_h=award["price_eur_per_mw_h"],
            )
        )
    return blocks


def hours_of(block: Ladder | ReserveAward) -> float:
    return (parse_utc_s(block["end"]) - parse_utc_s(block["start"])) / HOUR_S


def assumption_notices(awards: Iterable[ReserveAward]) -> Iterator[Notice]:
    assumed = [each for each in awards if each["origin"] == "assumed" and each["awarded_mw"]]
    if assumed:
        names = ", ".join(dict.fromkeys(each["reserve"] for each in assumed))
        message = (
            f"no result is known for {len(assumed)} block(s) of {names}, so all that is offered "
            "for them is held, and their pay is not counted"
        )
        yield Notice(code="award_assumed", message=message)


def _terms(ladder: Ladder) -> ReserveTerms:
    return ReserveTerms(ladder["reserve"], ladder["direction"], ladder["sustain_minutes"])


def _award(
    ladder: Ladder, published: Mapping[str, Series], now_s: float, earlier: ReserveAward | None
) -> ReserveAward:
    """Return one ladder's award: as reported, else by its cleared price, else the whole offer.

    An award that was inferred stays if its price has since gone missing, or once its delivery has
    begun.
    """
    price = _cleared_price(ladder, published, now_s)
    if earlier and earlier["origin"] == "reported":
        is_unpriced = earlier["price_eur_per_mw_h"] is None
        return earlier | {"price_eur_per_mw_h": price} if is_unpriced else earlier
    has_begun = now_s >= parse_utc_s(ladder["start"])
    if earlier and earlier["origin"] == "inferred" and (price is None or has_begun):
        return earlier
    return ReserveAward(
        reserve=ladder["reserve"],
        start=ladder["start"],
        end=ladder["end"],
        offered_mw=awarded_mw(ladder, None),
        awarded_mw=awarded_mw(ladder, price),
        price_eur_per_mw_h=price,
        origin="assumed" if price is None else "inferred",
    )


def _cleared_price(ladder: Ladder, published: Mapping[str, Series], now_s: float) -> float | None:
    """Return the price at which a ladder's period cleared; None if unknown, or before its gate."""
    series = published.get(reserve_key(ladder["reserve"]))
    if series is None or now_s < parse_utc_s(ladder["gate_closure"]):
        return None
    block = series.window(parse_utc_s(ladder["start"]), parse_utc_s(ladder["end"]))
    return round(float(block.values.mean()), 9) if block.known.all() else None
