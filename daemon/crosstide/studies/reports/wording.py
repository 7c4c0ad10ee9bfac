"""Phrases, columns and caveats that several studies share."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from crosstide.config.root import Config
from crosstide.replay.summary import DAYS_PER_YEAR, FORECAST_NOTE, FORESIGHT_NOTE
from crosstide.studies.cases.indices import Row
from crosstide.studies.cases.variants import SCENARIOS
from crosstide.studies.reports.findings import Column, cell
from crosstide.trading.reserves.market import RESERVES_NOTE

# With fewer days than this, a yearly figure is a guess at the seasons that are missing.
NEARLY_A_YEAR_DAYS = 300

CYCLES_COLUMN = Column("cycles", "Cycles", ",.1f")
PAYBACK_COLUMN = Column("payback_years", "Payback years", ",.2f")
LIFE_COLUMNS = (
    CYCLES_COLUMN,
    PAYBACK_COLUMN,
    Column("cycles_until_payback", "Cycles until payback"),
)
VALUE_COLUMNS = (Column("npv_eur", "NPV EUR"), Column("irr", "IRR", ".1%"))


class Measure(NamedTuple):
    """A key of a case's results, as a chart shows it."""

    key: str
    title: str
    unit: str
    levels: Mapping[str, float | None] = {}


CYCLES = Measure("yearly_cycles", "Cycles of operation", "Cycles a year")
PAYBACK = Measure("payback_years", "Simple payback", "Years")


def earnings_measure(config: Config) -> Measure:
    return Measure("yearly_net_revenue_eur", earnings(config), "EUR a year")


def payback_measures(config: Config) -> list[Measure]:
    """Return payback in years and in cycles, each against its life; none with no investment."""
    battery, cycles = config.battery, ("cycles_until_payback", "Cycles until payback", "Cycles")
    in_years = PAYBACK._replace(levels={"Calendar life": battery.calendar_life_years})
    in_cycles = Measure(*cycles, {"Cycle life": battery.cycle_life})
    return [in_years, in_cycles] if battery.investment_eur else []


def eur(amount: float) -> str:
    return f"{cell(amount, ',.0f')} EUR"


def years(count: float | None) -> str:
    return "never" if count is None else f"{count:,.1f} years"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def percent(share: float) -> str:
    return f"{share * 100:g}%"


def earns(amount_eur: float) -> str:
    return f"{'loses' if amount_eur <= -0.5 else 'earns'} {eur(abs(amount_eur))}"


def number(value: float) -> str:
    """Return a number with three significant digits, and never an exponent."""
    return f"{float(f'{value:.3g}'):,.6f}".rstrip("0").rstrip(".")


def listed(names: Sequence[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


def scenario_label(name: str) -> str:
    return f"{name}: {SCENARIOS[name]}"


def earnings(config: Config) -> str:
    """Return the name of what comparisons are made in: revenue, or revenue less wear."""
    return "Revenue after wear" if config.battery.wear_cost_eur_per_mwh else "Revenue"


def a_year(config: Config) -> str:
    return "a year after wear" if config.battery.wear_cost_eur_per_mwh else "a year"


def revenue_columns(*configs: Config) -> list[Column]:
    has_wear = any(config.battery.wear_cost_eur_per_mwh for config in configs)
    columns = [Column("revenue_eur", "Revenue EUR")]
    if any(config.reserves for config in configs):
        columns = [
            Column("trading_revenue_eur", "Trading EUR"),
            Column("reserve_revenue_eur", "Reserves EUR"),
        ]
    return [*columns, Column("wear_cost_eur", "Wear EUR")] if has_wear else columns


def added_text(config: Config, added: Row) -> str:
    share = "" if added["added_share"] is None else f" ({cell(added['added_share'], '.1%')})"
    return f"{eur(added['added_eur_per_year'])} {a_year(config)}{share}"


def gain_share(row: Row, base: Row) -> float | None:
    base_eur = base["net_revenue_eur"]
    return row["net_revenue_eur"] / base_eur - 1 if base_eur > 0 else None


def is_nearly_a_year(days: int) -> bool:
    return NEARLY_A_YEAR_DAYS <= days < DAYS_PER_YEAR


def unscaled_note(row: Row) -> str:
    """Return a sentence on the payback by the paper's method, if the days are nearly a year."""
    if is_nearly_a_year(row["days"]) and row["payback_years"]:
        return f"{row['unscaled_payback_years']:,.2f} if these {row['days']} days count as a year"
    return ""


def missing_settings(config: Config) -> list[str]:
    """Return the questions of payback that these settings cannot answer, and what they lack."""
    battery = config.battery
    if battery.investment_eur is None:
        return ["Payback, NPV and IRR need battery.investment_eur."]
    lacks = {
        "Payback against the calendar life needs battery.calendar_life_years.": [
            battery.calendar_life_years
        ],
        "Payback against the cycle life needs battery.cycle_life.": [battery.cycle_life],
        "NPV and IRR need one of those two lives.": [
            battery.calendar_life_years,
            battery.cycle_life,
        ],
    }
    return [sentence for sentence, settings in lacks.items() if not any(settings)]


def common_assumptions(config: Config, days: int) -> Iterator[str]:
    hours = config.planning.lookahead_hours
    ahead = f"looking {hours} h ahead" if hours else "with no look-ahead"
    yield (
        f"The battery's trades move no price. Each day is planned in turn, {ahead}, starting with "
        "the charge that the day before left. Every plan passes the same check as a live one."
    )
    if days != DAYS_PER_YEAR:
        yield (
            f"Yearly figures are scaled from {counted(days, 'day')} to {DAYS_PER_YEAR}. Other "
            "revenues and cycles are those of the period."
        )
    kept_mwh = max(config.battery.min_soc_mwh, config.planning.least_end_soc_mwh or 0)
    if days < NEARLY_A_YEAR_DAYS and (free_mwh := config.battery.first_soc_mwh - kept_mwh) > 0:
        amount = ("up to " if config.reserves else "") + number(free_mwh)
        yield (
            f"The battery may sell {amount} MWh of its starting charge, which it did not "
            "pay for. Scaling a short period to a year multiplies that gain. To leave it out, set "
            "battery.initial_soc_mwh to the charge at which a day ends."
        )
    if config.site.series or config.battery.auxiliary_mw:
        yield (
            "Revenue is what the battery adds to the most that the site could earn without it. It "
            "is after rent, levies, link losses, auxiliary power and the configured fees, and "
            "before wear and tax."
        )
    else:
        yield "Revenue is after rent, levies and link losses, and before wear, grid fees and tax."
    yield from reserve_assumptions(config)
    if config.battery.investment_eur:
        yield (
            "Simple payback is the investment divided by a year's revenue. It leaves out wear, "
            "fixed costs and interest."
        )


def reserve_assumptions(config: Config) -> Iterator[str]:
    if not config.reserves:
        return
    yield f"Revenue includes the pay for {listed(list(config.reserves))}. {RESERVES_NOTE}"
    if config.planning.least_end_soc_mwh is None:
        yield (
            "With no end target, each day ends at a charge from which all of max_mw could be "
            "offered. That can cost some trading, even where no reserve is then held."
        )


def value_assumptions(config: Config) -> Iterator[str]:
    battery, economics = config.battery, config.economics
    if battery.investment_eur and (battery.cycle_life or battery.calendar_life_years):
        yield (
            "The net present value (NPV) and the internal rate of return (IRR) repeat this "
            "period's revenue after wear until the calendar life or the cycle life ends, so a "
            "battery that cycles harder may earn for fewer years. They use a discount rate of "
            f"{percent(economics.discount_rate)}, a fixed cost of "
            f"{eur(economics.fixed_cost_eur_per_year)} a year, a decline of "
            f"{percent(economics.decline_per_year)} a year, and no residual value."
        )


def caveats(provenance: Row) -> Iterator[str]:
    """Yield what a reader must know before trusting any figure."""
    if provenance["synthetic"]:
        yield "Synthetic data: these prices are made up, and say nothing of any real market."
    if any(warning["code"] == "simulated_price" for warning in provenance["warnings"]):
        yield "Prices are simulated by the island's model, and treated as if they were published."
    yield FORESIGHT_NOTE if provenance["prices"] == "published" else FORECAST_NOTE
    if provenance["days"] < NEARLY_A_YEAR_DAYS:
        yield (
            f"Yearly figures and payback rest on only {counted(provenance['days'], 'day')}, and "
            "assume that the rest of the year is the same."
        )
