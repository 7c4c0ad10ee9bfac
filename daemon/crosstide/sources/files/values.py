"""A column of values: its numbers however they are spelt, and the unit that they are in."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from crosstide.model.arrays import Floats
from crosstide.sources.files.grid import Cell, RowError, distinct, quoted

# The currencies that a sign may stand for. The first names it where the market's is none of them.
_DOLLARS = ("USD", "AUD", "CAD", "NZD", "SGD", "MXN", "CLP", "COP", "ARS")
_CROWNS = ("kr", "NOK", "SEK", "DKK", "ISK")
_CODES = "EUR GBP USD CHF NOK SEK DKK PLN CZK HUF RON BGN AUD NZD JPY SGD INR KRW BRL UAH RSD CNY"
_CODES += " ILS THB AED TWD HKD MYR IDR VND"
_WORDLIKE_CODES = "CAD ISK MXN ZAR RUB PHP TRY MKD BAM MDL GEL HRK PEN COP CLP ARS"
_CURRENCIES = {
    **{code.lower(): (code,) for code in _CODES.split()},
    **dict.fromkeys(("€", "euro", "euros"), ("EUR",)),
    **dict.fromkeys(("£", "pound", "pounds", "sterling"), ("GBP",)),
    **dict.fromkeys(("$", "dollar", "dollars"), _DOLLARS),
    **dict.fromkeys(("¥", "yen", "円"), ("JPY", "CNY")),
    "rmb": ("CNY",),
    **{"₺": ("TRY",), "₹": ("INR",), "₩": ("KRW",), "₽": ("RUB",), "₴": ("UAH",)},
}
# These are words too, so they count only right before the energy or at the end of a header.
_SHORT_NAMES = {
    **{code.lower(): (code,) for code in _WORDLIKE_CODES.split()},
    **dict.fromkeys(("kr", "kroner", "kronor"), _CROWNS),
    # The second of each is the first as Windows-1252 shows Windows-1250.
    **dict.fromkeys(("zł", "z³", "zl"), ("PLN",)),
    **dict.fromkeys(("kč", "kè", "kc"), ("CZK",)),
    **{"ft": ("HUF",), "lei": ("RON", "MDL"), "tl": ("TRY",), "rs": ("INR",), "sfr": ("CHF",)},
    **{"лв": ("BGN",), "грн": ("UAH",), "руб": ("RUB",), "원": ("KRW",), "元": ("CNY",)},  # noqa: RUF001
}
_HUNDREDTHS = {
    **dict.fromkeys(("c", "cent", "cents", "¢"), ("EUR", *_DOLLARS)),
    **dict.fromkeys(("ct", "cts", "eurocent", "snt"), ("EUR",)),
    **dict.fromkeys(("p", "pence"), ("GBP",)),
    **dict.fromkeys(("øre", "ore"), _CROWNS),
    **{"öre": ("SEK",), "rp": ("CHF",)},
}
_DOLLAR_CODES = {"us": "usd", "a": "aud", "au": "aud", "nz": "nzd", "r": "brl", "s": "sgd"}
# East Asian keyboards type full-width letters and brackets.
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_IN_MEGA = {"k": 1e-3, "m": 1.0, "g": 1e3}
_PRICE = re.compile(r"price|preis|prijs|prix|pris|precio|prezzo|tarif|cost|spot|imrp", re.I)
_POWER = re.compile(r"flow|load|wind|solar|volume|demand|capacity|generation", re.I)
_AMOUNT = re.compile(
    r"(?<![a-z])([kmg])w((?:[-·*.]| (?=h(?: *$|[)\]])))?h(?:e|s|rs?|ours?)?)?(?![a-z])"
)
_SPELT_AMOUNT = re.compile(
    r"(kilo|mega|giga) ?watts?(?:[- _]?(hours?|stunden?|uur|heures?))?|(квт|мвт)(?:[·*. ]?(ч|год))?"
)
# A bare W is also a compass point and a Polish word, so only some places make it a unit.
_WATTS = re.compile(
    r"(?:^|[(\[,;:|=] ?|(?i:\b(?:in|en|unit|units|einheit|eenheid|unit[eé]) ))W(?= ?(?:[)\],;]|$))"
    r"|(?i:(?:power|leistung|vermogen|puissance|potencia|potenza|effekt|load|consumption"
    r"|production|generation|output|\bp|\bp?ac)(?:_| | ?/ ?)w(?![\w/])|[(\[]w[)\]])"
    r"|(?i:(?<![a-z])(?P<energy>wh|watts?[- _]?(?:hours?|stunden?|uur|heures?))(?![a-z/]))"
    r"|(?i:(?<![a-z])watts?(?![a-z/]))"
)
# The MW in a price of capacity, and the hour if that follows: 'EUR/MW/h', 'eur_per_mw_h'.
_HELD_POWER = re.compile(
    r"(?i)(?<![a-z])([kmg]w)(?![a-z])(?:[)\]]?(?: ?/ ?|[ _](?:per|and)[ _]|_)(h|hr|hour)(?![a-z]))?"
)
_PER_BLOCK = re.compile(r"(?i)(?:per|/)[\W_]?(?:block|product|day|week|\d+ ?h)")
# The rest of ISO 4217. Three other capitals, as in '(LMP/MWh)', say nothing of the money.
_RARE_CODES = (
    "AFN ALL AMD AOA AWG AZN BBD BDT BHD BIF BMD BND BOB BSD BTN BWP BYN BZD CDF CRC CUP CVE DJF "
    "DOP DZD EGP ERN ETB FJD FKP GHS GIP GMD GNF GTQ GYD HNL HTG IQD IRR JMD JOD KES KGS KHR KMF "
    "KPW KWD KYD KZT LAK LBP LKR LRD LSL LYD MAD MGA MMK MNT MOP MRU MUR MVR MWK MZN NAD NGN NIO "
    "NPR OMR PAB PGK PKR PYG QAR RWF SAR SBD SCR SDG SHP SLE SOS SRD SSP STN SYP SZL TJS TMT TND "
    "TOP TTD TZS UGX UYU UZS VES VUV WST XAF XCD XCG XOF XPF YER ZMW ZWG"
)
_CODE_PER_ENERGY = re.compile(
    rf"[(\[] ?({'|'.join(f'{_RARE_CODES} {_WORDLIKE_CODES}'.split())}) ?/ ?(?i:[km]wh)"
)
# Every currency sign but the blank one, which is a euro in the wrong code page.
_TOKEN = re.compile(r"[$¢£¥\u20a0-\u20c0\u058f\u060b\u09f3\u0e3f\u17db\ufdfc]|[^\W\d_]+")


_BLANKS = {
    *("", "-", "--", "---", ".", "..", "?", "n/e", "n/a", "na", "n.a.", "n.a", "nan", "<na>"),
    *("null", "none", "nil", "missing", "n/d", "nd", "n.v.", "k.a.", "\\n"),
    *("unavailable", "unknown"),
    *("#n/a", "#nv", "#n/b", "#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!"),
}
_LARGEST = 1e15
_LONGEST = 60
_SIGNS = str.maketrans("\u2212\u2013\u2014\u2019", "---'")
_PLAIN = {mark: re.compile(rf"-?\d+(?:[{mark}]\d+)?", re.ASCII) for mark in ".,"}
_NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[-+])? ?(?P<before>[^\d.,()+-]{1,4})?(?P<late_sign>-)?"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?)(?P<exponent>[eE][-+]?\d{1,3})?"
    r"(?P<last_sign>-)? ?(?P<after>[^\d.,()+-]{1,12})?(?(open)\))",
    re.ASCII,
)
_GROUPED = {
    ".": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:[, ']\d{3})+)(?:\.\d*)?"),
    ",": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:[. ']\d{3})+)(?:,\d*)?"),
}
_WITHOUT_GROUPS = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


class Unit(NamedTuple):
    """A column's unit. Its `factor` gives MW, or a price per MWh in one of `currencies`.

    Energy a step becomes power once divided by its hours. A price of capacity is `per` "MW/h", or
    per "MW" for a time that the unit does not give.
    """

    currencies: tuple[str, ...] = ()
    factor: float = 1.0
    is_power: bool = False
    is_energy: bool = False
    is_stated: bool = False
    per: str = "MWh"
    # The title that the unit is taken from, if that gives only a quantity such as a rating.
    guessed_from: str = ""
    # Whether the name of a pandas Series states a unit that is not applied.
    is_set_aside: bool = False

    def name(self, currency: str = "") -> str:
        """Return the unit's name after `factor`, in this currency if its sign allows."""
        if not self.currencies:
            return "MW" if self.is_power else ""
        return f"{currency if currency in self.currencies else self.currencies[0]}/{self.per}"


def is_unit(text: str) -> bool:
    """Return whether the text beside a number is a unit and nothing else."""
    known = {*_CURRENCIES, *_SHORT_NAMES, *_HUNDREDTHS, "per", "w", "wh"}
    tokens = _TOKEN.findall(text.lower())
    return bool(tokens) and all(t in known or _sign(t) or _AMOUNT.fullmatch(t) for t in tokens)


def is_price(header: str) -> bool:
    return bool(_PRICE.search(header))


def is_power(header: str) -> bool:
    return bool(_POWER.search(header))


def unknown_unit(header: str) -> str:
    """Return what looks like money over an amount in a header that has no known currency."""
    match = re.search(r"[(\[] ?(([^\W\d]{1,12})\.? ?/ ?[^\W\d]{1,12})", header)
    is_named = match and not is_price(match[2]) and match[2].lower() != "currency"
    return match[1] if match and is_named else ""


def given_unit(setting: str) -> Unit:
    """Parse the `unit` setting, which may name any currency."""
    if "/" not in setting:
        return unit_in(setting)
    return capacity_unit_in(f"EUR{setting[3:]}")._replace(currencies=(setting[:3],))


def unit_in(text: str, *, holds_prices: bool = False) -> Unit:
    text = text.translate(_NARROW)
    lowered = _respelt(text)
    tokens = _TOKEN.findall(lowered)
    currencies = list(filter(None, map(_sign, tokens)))
    currencies += [(code,) for code in _CODE_PER_ENERGY.findall(text) if not currencies]
    amounts = list(_AMOUNT.finditer(lowered))
    # An amount with a number before it is a rating, as in 'Roof 5 kW (W)'.
    has_other_unit = any(not re.search(r"\d ?$", lowered[: each.start()]) for each in amounts)
    if not (holds_prices or currencies or has_other_unit or is_price(text)) and (
        watts := _in_watts(text)
    ):
        return watts
    if not amounts:
        # In capitals and with no unit beside them, two letters are rather a country, as RS is.
        last = [] if re.search(r"\b[A-Z]{2}\s*$", text) else tokens[-1:]
        currencies += [_SHORT_NAMES[token] for token in last if token in _SHORT_NAMES]
        return Unit(_common(currencies) if holds_prices or is_price(text) else ())
    amount = next((found for found in amounts if found[2]), amounts[-1])
    in_mega, before = _IN_MEGA[amount[1]], lowered[: amount.start()]
    if not amount[2]:
        return Unit((), in_mega, is_power=True, is_stated=True)
    # The two words before the energy may both be money, as in 'c€/kWh'.
    nearest = [token for token in _TOKEN.findall(before) if token != "per"][-2:]
    is_ratio = bool(re.search(r"(/|per)[\W_]{0,2}$", before))
    money = [_sign(t) or _HUNDREDTHS.get(t) or (is_ratio and _SHORT_NAMES.get(t)) for t in nearest]
    if not (currencies or any(money[-1:]) or is_price(text) or is_ratio):
        is_per_hour = bool(re.match(r" ?/ ?h(?![a-z])", lowered[amount.end() :]))
        return Unit((), in_mega, is_power=True, is_energy=not is_per_hour, is_stated=True)
    found = [(t, codes) for t, codes in zip(nearest, money, strict=True) if codes and money[-1]]
    whole = [codes for token, codes in found[::-1] if token not in _HUNDREDTHS]
    claims = whole + currencies + [codes for _, codes in found]
    share = 0.01 if len(whole) < len(found) else 1.0
    return Unit(
        _common(claims) or next(iter(claims), ()), round(share / in_mega, 9), is_stated=True
    )


def _in_watts(text: str) -> Unit | None:
    """Return the unit of a text that names watts or watt-hours with no prefix."""
    found = list(_WATTS.finditer(text.strip()))
    if not found or _SPELT_AMOUNT.search(text.lower()):
        return None
    is_energy = any(each["energy"] for each in found)
    return Unit((), 1e-6, is_power=True, is_energy=is_energy, is_stated=True)


def capacity_unit_in(text: str, *, holds_prices: bool = True) -> Unit:
    """Return the unit of a price of capacity, which is spelt much like a price of energy."""
    text = text.translate(_NARROW)
    held = list(_HELD_POWER.finditer(text))
    if not held:
        unit = unit_in(text, holds_prices=holds_prices)
        is_per_block = _PER_BLOCK.search(text) and not unit.is_stated
        return unit._replace(is_stated=True, per="MW") if is_per_block else unit
    unit = unit_in(_HELD_POWER.sub(r"\1h", text), holds_prices=holds_prices)
    if unit.is_power:
        return unit_in(text)
    return unit._replace(per="MW/h" if all(each[2] for each in held) else "MW")


def _respelt(text: str) -> str:
    """Return the text in lower case, with words set apart and energy as kWh, MWh or GWh."""
    # A prefix may stand apart, as in '(K Wh)'.
    text = re.sub(r"(?<![^\W_])([kK]|(?<=[(\[])[MG]) (?=W[hH]?(?![^\W_]))", r"\1", text)
    lowered = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).lower()
    lowered = lowered.translate(str.maketrans("＄￥￡", "$¥£")).replace("円", " 円")  # noqa: RUF001
    lowered = _SPELT_AMOUNT.sub(_abbreviated, lowered)
    lowered = re.sub(r"(?<=eur|gbp|usd|per)(?=[kmg]wh)", " ", lowered)
    lowered = re.sub(r"\b(us|au?|nz|r|s)\$", lambda sign: f"{_DOLLAR_CODES[sign[1]]} ", lowered)
    # In 'Zone C €/MWh' the letter is no cent.
    return re.sub(r"\b[cp] (?=[€£$]|eur|gbp)", "", lowered)


def _abbreviated(amount: re.Match[str]) -> str:
    prefix = amount[1] or {"квт": "k", "мвт": "m"}[amount[3]]
    return f" {prefix[0]}w{'h' if amount[2] or amount[4] else ''} "


def _sign(token: str) -> tuple[str, ...]:
    """Return the currencies that a sign may stand for. An unknown sign matches no other money."""
    is_sign = len(token) == 1 and unicodedata.category(token) == "Sc" and token not in _HUNDREDTHS
    return _CURRENCIES.get(token, (token,) if is_sign else ())


def _common(claims: list[tuple[str, ...]]) -> tuple[str, ...]:
    """Return the currencies that all the claims allow, as AUD in 'AUD $'."""
    return tuple(code for code in next(iter(claims), ()) if all(code in other for other in claims))


class _Parts(NamedTuple):
    sign: str
    digits: str
    exponent: str = ""
    unit: str = ""


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.translate(_SIGNS).lower() in _BLANKS


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or _parts(cell) is not None


def parse_numbers(
    cells: Sequence[Cell],
    decimal: str | None,
    others: Iterable[Cell],
    separator: str,
    are_prices: bool,
) -> tuple[Floats, str]:
    """Return the values, with NaN where blank, and any text beside them.

    The table's other cells and its separator may settle a decimal mark that these leave open.
    """
    different, codes = distinct(cells)
    mark = decimal or _shown_mark(different) or _implied_mark(cells, others, separator, are_prices)
    is_plain = _PLAIN[mark].fullmatch
    values, unit = np.empty(len(different)), ""
    try:
        for place, cell in enumerate(different):
            if not isinstance(cell, str):
                values[place] = cell
            elif is_plain(cell):
                values[place] = float(cell.replace(",", "."))
            else:
                values[place], unit = _spelt_out(cell, mark, unit)
    except ValueError as fault:
        raise RowError(f"{quoted(cell)} {fault}", cells.index(cell)) from None
    if (too_large := abs(values) > _LARGEST).any():
        cell = different[too_large.argmax()]
        raise RowError(f"{quoted(cell)} is infinite or far too large", cells.index(cell))
    return values[codes], unit


def _spelt_out(text: str, mark: str, unit: str) -> tuple[float, str]:
    """Return a cell's value and the column's unit, given the unit seen so far."""
    if is_blank(text):
        return np.nan, unit
    parts = _parts(text)
    if parts is None:
        raise ValueError("is not a number")
    if not _GROUPED[mark].fullmatch(parts.digits):
        raise ValueError(f"is not a number with {mark!r} as its decimal mark, as the column has")
    if unit and parts.unit not in ("", unit):
        raise ValueError(f"is not in {unit!r} like the rest")
    digits = parts.digits.translate(_WITHOUT_GROUPS[mark])
    return float(parts.sign + digits + parts.exponent), unit or parts.unit


def _parts(text: str) -> _Parts | None:
    if len(text) > _LONGEST:
        return None
    # Superscripts are footnote marks, which NFKC would turn into digits.
    if not text.isascii() and any(unicodedata.category(character) == "No" for character in text):
        return None
    match = _NUMBER.fullmatch(unicodedata.normalize("NFKC", text).translate(_SIGNS).lstrip("'"))
    if not match:
        return None
    signs = [sign for name in ("open", "sign", "late_sign", "last_sign") if (sign := match[name])]
    # Elexys writes its euro sign twice.
    unit = " ".join(dict.fromkeys(f"{match['before'] or ''} {match['after'] or ''}".split()))
    if len(signs) > 1 or (unit and not is_unit(unit)):
        return None
    sign = "-" if signs and signs != ["+"] else ""
    return _Parts(sign, match["digits"], match["exponent"] or "", unit)


def _with_marks(cells: Iterable[Cell]) -> Iterator[_Parts]:
    texts = (cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell))
    return filter(None, map(_parts, texts))


def _shown_mark(cells: Iterable[Cell]) -> str | None:
    """Return the decimal mark of the first number that can be read only one way."""
    for number in _with_marks(cells):
        marks = [mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(number.digits)]
        if len(marks) == 1:
            return marks[0]
        if number.exponent and (written := set(marks) & set(number.digits)):
            return written.pop()
    return None


def _implied_mark(
    cells: Sequence[Cell], others: Iterable[Cell], separator: str, are_prices: bool
) -> str:
    """Return the decimal mark for a column whose only marks precede three digits, as in 1.234."""
    different = dict.fromkeys(cells)
    marked = [cell for cell in different if any(_with_marks([cell]))]
    if not marked:
        return "."
    if shown := _shown_mark(others):
        return shown
    written = "." if "." in str(marked[0]) else ","
    other = "," if written == "." else "."
    # No list of prices is in the thousands throughout.
    is_decimal = are_prices and len(marked) == sum(map(is_number, different))
    if is_decimal or (written, separator) == (".", ","):
        return written
    raise RowError(
        f"{quoted(marked[0])} is ambiguous, as its mark may group thousands or start the decimals: "
        f'set decimal = "{written}" if it starts the decimals, or decimal = "{other}" if not',
        cells.index(marked[0]),
    )
