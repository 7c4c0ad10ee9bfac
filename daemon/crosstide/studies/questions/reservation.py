"""`study reservation`: revenue against reserved link capacity, and what a reserved MW is worth."""

from collections.abc import Iterator, Sequence
from functools import partial

from crosstide.config.root import Config
from crosstide.errors import InputError
from crosstide.replay.summary import DAYS_PER_YEAR
from crosstide.studies.cases.bench import Bench
from crosstide.studies.cases.curves import tidy
from crosstide.studies.cases.indices import Row
from crosstide.studies.cases.variants import with_reserved
from crosstide.studies.reports import wording
from crosstide.studies.reports.findings import Chart, Column, Findings, Headline, Lines, Table, cell
from crosstide.studies.reports.wording import eur

_STEPS = 10
# A year. It would be shown as 0 EUR.
_NOTHING_EUR = 0.5
_HOURS_PER_YEAR = 24 * DAYS_PER_YEAR


def study_reservation(
    bench: Bench, reserved_mw: Sequence[float] | None = None, link: str | None = None
) -> Findings:
    bench.require_foreign_market("a study of reservation")
    config = bench.config
    if link is not None and link not in config.link_names:
        raise InputError(f"--link: choose from {', '.join(config.link_names)}")
    links = [link] if link else config.link_names
    power_mw = max(config.battery.charge_mw, config.battery.discharge_mw)
    amounts_mw = sorted(
        {0.0, *(reserved_mw or (tidy(power_mw * n / _STEPS) for n in range(_STEPS + 1)))}
    )
    cases = [with_reserved(config, links, mw, bench.inputs) for mw in amounts_mw]
    home, *results = bench.evaluate([bench.scenario("C1"), *cases])
    rows = list(_rows(amounts_mw, results, home))
    return Findings(
        study="reservation",
        question="Is link capacity worth reserving?",
        answer=_answer(config, links, rows),
        tables=[Table("By reserved capacity", _columns(config), rows)],
        results={
            "c1_net_revenue_eur": home["net_revenue_eur"],
            **{key: rows[-1][key] for key in ("gain_over_c1", "worth_eur_per_mw_year")},
        },
        headlines=list(_headlines(config, rows)),
        charts=list(_charts(config, rows, home)),
        assumptions=[
            f"The same capacity is reserved on {wording.listed(links)}, both ways and always, "
            "in place of any configured reservation and up to the link's own capacity.",
            "The reservation's own price is left out, so its worth is the most that you should pay "
            "for it. Rent is still paid on the energy, and the battery's trades move no flow.",
            *wording.common_assumptions(config, home["days"]),
        ],
    )


def _rows(amounts_mw: Sequence[float], results: Sequence[Row], home: Row) -> Iterator[Row]:
    yearly_eur = [row["yearly_net_revenue_eur"] for row in results]
    for n, (reserved_mw, row) in enumerate(zip(amounts_mw, results, strict=True)):
        added_eur = yearly_eur[n] - yearly_eur[0]
        step_eur, step_mw = yearly_eur[n] - yearly_eur[n - 1], reserved_mw - amounts_mw[n - 1]
        yield {
            "reserved_mw": reserved_mw,
            "gain_over_c1": wording.gain_share(row, home),
            "added_eur_per_year": added_eur,
            "worth_eur_per_mw_year": added_eur / reserved_mw if n else None,
            "worth_eur_per_mw_hour": added_eur / reserved_mw / _HOURS_PER_YEAR if n else None,
            "marginal_eur_per_mw_year": step_eur / step_mw if n else None,
            **row,
        }


def _answer(config: Config, links: Sequence[str], rows: Sequence[Row]) -> str:
    row = _enough(rows)
    reserving = f"Reserving {row['reserved_mw']:,.12g} MW on {wording.listed(links)}"
    earns = f"{wording.earns(row['yearly_net_revenue_eur'])} {wording.a_year(config)}"
    if (gain := row["gain_over_c1"]) is not None:
        earns += f", a gain of {cell(gain, '.1%')} over {config.home} alone"
    if row["added_eur_per_year"] < _NOTHING_EUR:
        return f"{reserving} adds nothing. With it, the battery {earns}."
    more = "" if row is rows[-1] else " Reserving more adds nothing."
    return (
        f"{reserving} adds {eur(row['added_eur_per_year'])} a year, or "
        f"{eur(row['worth_eur_per_mw_year'])} for each MW. The battery then {earns}.{more}"
    )


def _enough(rows: Sequence[Row]) -> Row:
    """Return the least reservation that earns all there is, as idle MW would dilute its worth."""
    least_eur = max(row["added_eur_per_year"] for row in rows) - _NOTHING_EUR
    return (
        next(row for row in rows if row["added_eur_per_year"] > least_eur)
        if least_eur > 0
        else rows[-1]
    )


def _headlines(config: Config, rows: Sequence[Row]) -> Iterator[Headline]:
    enough = _enough(rows)
    for row in (rows[0], enough)[: len(rows)]:
        label = f"Gain with {row['reserved_mw']:,.12g} MW reserved"
        yield Headline(label, cell(row["gain_over_c1"], ".1%"), f"over {config.home} alone")
    if worth_eur := enough["worth_eur_per_mw_year"]:
        yield Headline("A reserved MW is worth", eur(worth_eur), "a year, on average")
        hourly = f"{enough['worth_eur_per_mw_hour']:,.2f} EUR"
        yield Headline("As an auction bid", hourly, "per MW and hour, on average")


def _columns(config: Config) -> list[Column]:
    return [
        Column("reserved_mw", "Reserved MW", ",.12g"),
        *wording.revenue_columns(config),
        Column("gain_over_c1", f"Over {config.home} alone", ".1%"),
        Column("worth_eur_per_mw_year", "Worth EUR/MW/year"),
        Column("marginal_eur_per_mw_year", "Worth of the last MW"),
        wording.PAYBACK_COLUMN,
    ]


def _charts(config: Config, rows: Sequence[Row], home: Row) -> Iterator[Chart]:
    def column(key: str) -> list[float | None]:
        return [row[key] for row in rows]

    by_reserved = partial(Lines, x_label="Reserved, MW", x=column("reserved_mw"))
    yield by_reserved(
        title=f"{wording.earnings(config)} against reserved capacity",
        y_label="EUR a year",
        series={"With the reservation": column("yearly_net_revenue_eur")},
        levels={f"{config.home} alone": home["yearly_net_revenue_eur"]},
    )
    yield by_reserved(
        title="What a reserved MW is worth",
        caption="Reserve until the last MW is worth less than it costs.",
        y_label="EUR per MW and year",
        series={
            "On average": column("worth_eur_per_mw_year"),
            "The last MW": column("marginal_eur_per_mw_year"),
        },
    )
