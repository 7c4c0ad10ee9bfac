"""Units as headers write them, and the factor that gives prices per MWh and power in MW."""

import re
from typing import NamedTuple

from crosstide.errors import InputError
from crosstide.sources.provider import Item

_CURRENCIES = {
    **{code.lower(): (code, 1.0) for code in ("EUR", "GBP", "USD", "CHF", "NOK", "SEK", "DKK")},
    **{code.lower(): (code, 1.0) for code in ("PLN", "CZK", "HUF", "RON", "BGN")},
    **dict.fromkeys(("€", "euro", "euros"), ("EUR", 1.0)),
    **dict.fromkeys(("£", "pound", "pounds"), ("GBP", 1.0)),
    "$": ("USD", 1.0),
}
_HUNDREDTHS = {
    **dict.fromkeys(("c", "ct", "cts", "cent", "cents", "eurocent", "snt"), ("EUR", 0.01)),
    **dict.fromkeys(("p", "pence"), ("GBP", 0.01)),
    "öre": ("SEK", 0.01),
    "rp": ("CHF", 0.01),
    # Danish or Norwegian: the header does not say which.
    **dict.fromkeys(("øre", "ore"), ("", 0.01)),
}
_IN_MEGA = {"k": 1e-3, "m": 1.0, "g": 1e3}
_PRICE = re.compile(r"price|preis|prijs|prix|pris|precio|prezzo|tarif|cost|spot|imrp", re.I)
_POWER = re.compile(r"flow|load|wind|solar|volume|demand|capacity|generation", re.I)
_AMOUNT = re.compile(r"(?<![a-z])([kmg])w(he?)?(?![a-z])")
_TOKEN = re.compile(r"[€£$]|[^\W\d_]+")


class WrongUnitError(InputError):
    """The file's unit does not suit what the series is for."""


class Unit(NamedTuple):
    """`name` is the unit after `factor`. Energy a step becomes power once divided by its hours."""

    name: str = ""
    factor: float = 1.0
    is_energy: bool = False
    is_stated: bool = False


def refuse_wrong_unit(name: str, unit: str, item: Item, currency: str) -> None:
    found, slash, _ = unit.partition("/")
    if item == "price" and currency and (unit == "MW" or (slash and found != currency)):
        raise WrongUnitError(
            f"{name} is in {unit}, but this market's prices are in "
            f"{currency}/MWh; set currency and per_eur, or choose another column"
        )
    if item not in ("price", "exchange_rate") and slash:
        raise WrongUnitError(f"{name} is in {unit}, not MW; choose another column")


def is_unit(text: str) -> bool:
    """Whether the text beside a number is a unit and nothing else."""
    known = {*_CURRENCIES, *_HUNDREDTHS, "per"}
    tokens = _TOKEN.findall(text.lower())
    return bool(tokens) and all(token in known or _AMOUNT.fullmatch(token) for token in tokens)


def is_price(header: str) -> bool:
    return bool(_PRICE.search(header))


def is_power(header: str) -> bool:
    return bool(_POWER.search(header))


def unit_in(text: str) -> Unit:
    lowered = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).lower()
    lowered = re.sub(r"(?<=eur|gbp|per)(?=[kmg]wh)", " ", lowered)
    # In 'Zone C €/MWh' the letter is no cent.
    lowered = re.sub(r"\b[cp] (?=[€£]|eur|gbp)", "", lowered)
    tokens = _TOKEN.findall(lowered)
    currencies = [_CURRENCIES[token][0] for token in tokens if token in _CURRENCIES]
    amounts = list(_AMOUNT.finditer(lowered))
    if not amounts:
        is_one_price = is_price(text) and len(set(currencies)) == 1
        return Unit(f"{currencies[0]}/MWh" if is_one_price else "")
    amount = next((found for found in amounts if found[2]), amounts[-1])
    in_mega, before = _IN_MEGA[amount[1]], lowered[: amount.start()]
    if not amount[2]:
        return Unit("MW", in_mega, is_stated=True)
    nearest = [token for token in _TOKEN.findall(before) if token != "per"][-2:]
    money = [_CURRENCIES.get(token) or _HUNDREDTHS.get(token) for token in nearest]
    if not (currencies or any(money[-1:]) or is_price(text) or re.search(r"(/|per).?$", before)):
        return Unit("MW", in_mega, is_energy=True, is_stated=True)
    return _price_unit(money, currencies, in_mega)


def _price_unit(money: list[tuple[str, float] | None], currencies: list[str], mwh: float) -> Unit:
    """`money` is what the two words before the energy stand for, as in 'c€/kWh'."""
    found = [entry for entry in money if entry] if any(money[-1:]) else []
    whole = [code for code, share in found if share == 1]
    currency = next(iter(whole[::-1] + currencies + [code for code, _ in found]), "")
    share = min((share for _, share in found), default=1.0)
    return Unit(f"{currency}/MWh" if currency else "", round(share / mwh, 9), is_stated=True)
