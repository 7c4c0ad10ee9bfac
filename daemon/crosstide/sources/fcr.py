"""The countries that buy FCR together, in the auctions that regelleistung.net publishes."""

from typing import NamedTuple

from crosstide.sources.provider import zone_name


class Country(NamedTuple):
    """A country in the results, headed by its `name`, or before September 2022 by its `code`."""

    code: str
    name: str
    demand_mw_by_year: dict[int, float]


class YearlyDemand(NamedTuple):
    year: int
    demand_mw: float


_COUNTRIES = (
    Country("AT", "AUSTRIA", {2025: 65, 2026: 75}),
    Country("BE", "BELGIUM", {2025: 86, 2026: 94}),
    Country("CH", "SWITZERLAND", {2025: 67, 2026: 80}),
    Country("CZ", "CZECH_REPUBLIC", {2025: 73, 2026: 81}),
    Country("DE", "GERMANY", {2025: 528, 2026: 584}),
    Country("DK", "DENMARK", {2025: 25, 2026: 29}),
    Country("FR", "FRANCE", {2025: 516, 2026: 610}),
    Country("NL", "NETHERLANDS", {2025: 123, 2026: 136}),
    Country("SI", "SLOVENIA", {2025: 14, 2026: 15}),
)
COUNTRY_BY_ZONE = {country.code: country for country in _COUNTRIES}
# DK2 is left out: it runs in step with the Nordic grid, and buys its reserves there.
COUNTRY_BY_ZONE |= {"DE_LU": COUNTRY_BY_ZONE["DE"], "DK1": COUNTRY_BY_ZONE["DK"]}


def usual_demand(zone: str, year: int) -> YearlyDemand | None:
    """Return the country's demand in the nearest year listed here, or None if it takes no part.

    This stands in where prices come from a plain table or a number, with no workbook to state it.
    """
    if (country := COUNTRY_BY_ZONE.get(zone_name(zone))) is None:
        return None
    nearest = min(country.demand_mw_by_year, key=lambda listed: abs(listed - year))
    return YearlyDemand(nearest, country.demand_mw_by_year[nearest])
