"""A column of values: its numbers however they are spelt, and the unit that they are in."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from crosstide.errors import InputError
from crosstide.model.arrays import Floats
from crosstide.sources.files.grid import Cell, RowError, distinct, quoted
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


_BLANKS = {
    *("", "-", "--", "---", ".", "..", "?", "n/e", "n/a", "na", "n.a.", "n.a", "nan", "<na>"),
    *("null", "none", "nil", "missing", "n/d", "nd", "n.v.", "k.a.", "\\n"),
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


class _Parts(NamedTuple):
    sign: str
    digits: str
    exponent: str = ""
    unit: str = ""


class Hints(NamedTuple):
    """What may settle a decimal mark that the column itself leaves open."""

    other_cells: Iterable[Cell]
    separator: str
    is_price: bool


class Numbers(NamedTuple):
    """NaN where a cell is blank. `unit` is the text beside the numbers, if any."""

    values: Floats
    unit: str


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.translate(_SIGNS).lower() in _BLANKS


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or _parts(cell) is not None


def parse_numbers(cells: Sequence[Cell], decimal: str | None, hints: Hints) -> Numbers:
    different, codes = distinct(cells)
    mark = decimal or _shown_mark(different) or _implied_mark(cells, different, hints)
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
    return Numbers(values[codes], unit)


def _spelt_out(text: str, mark: str, unit: str) -> tuple[float, str]:
    """The value and the column's unit, given the unit seen so far."""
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
    """The mark of the first number that can be read only one way."""
    for number in _with_marks(cells):
        marks = [mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(number.digits)]
        if len(marks) == 1:
            return marks[0]
        if number.exponent and (written := set(marks) & set(number.digits)):
            return written.pop()
    return None


def _implied_mark(cells: Sequence[Cell], different: list[Cell], hints: Hints) -> str:
    """The mark for a column whose only marks come before three digits, as in 1.234."""
    marked = [cell for cell in different if any(_with_marks([cell]))]
    if not marked:
        return "."
    if shown := _shown_mark(hints.other_cells):
        return shown
    written = "." if "." in str(marked[0]) else ","
    # No list of prices is in the thousands throughout.
    is_decimal = hints.is_price and len(marked) == sum(map(is_number, different))
    if is_decimal or (written, hints.separator) == (".", ","):
        return written
    raise RowError(
        f"{quoted(marked[0])} is ambiguous, as its mark may group thousands or start the decimals: "
        'set decimal = "." or decimal = ","',
        cells.index(marked[0]),
    )
