"""`study indices` and a backfill's report: what one configuration earned, and what it is worth."""

from collections.abc import Iterator
from dataclasses import replace

from crosstide.config.root import Config
from crosstide.model.schedule import Schedule
from crosstide.replay.backfill import Replay, replay
from crosstide.studies.cases.bench import Bench
from crosstide.studies.cases.indices import Row, indices
from crosstide.studies.questions import overview_charts
from crosstide.studies.reports import wording
from crosstide.studies.reports.findings import Column, Findings, Headline, Table, cell, flattened
from crosstide.studies.reports.wording import eur, years

# Each index, its label, its format and its unit.
_INDICES = (
    ("revenue_eur", "Revenue", ",.2f", "EUR"),
    ("wear_cost_eur", "Wear cost", ",.2f", "EUR"),
    ("rent_paid_eur", "Rent paid", ",.2f", "EUR"),
    ("yearly_revenue_eur", "Revenue a year", ",.2f", "EUR"),
    ("rainflow_cycles", "Cycles, by rainflow", ",.1f", ""),
    ("paper_cycles", "Cycles, by the paper's count", ",.1f", ""),
    ("equivalent_full_cycles", "Equivalent full cycles", ",.1f", ""),
    ("payback_years", "Simple payback", ",.2f", "years"),
    ("pays_back_in_calendar_life", "Within the calendar life", "", ""),
    ("cycles_until_payback", "Cycles until payback", ",.0f", ""),
    ("pays_back_in_cycle_life", "Within the cycle life", "", ""),
    ("life_years", "Life at this rate of cycling", ",.1f", "years"),
    ("npv_eur", "Net present value", ",.0f", "EUR"),
    ("irr", "Internal rate of return", ".1%", ""),
)
_MARKET_COLUMNS = (
    Column("name", "Market", ""),
    Column("bought_mwh", "Bought MWh", ",.1f"),
    Column("purchases_eur", "Purchases EUR"),
    Column("sold_mwh", "Sold MWh", ",.1f"),
    Column("sales_eur", "Sales EUR"),
    Column("revenue_eur", "Revenue EUR"),
    Column("rent_paid_eur", "Rent paid EUR"),
)
_LINK_COLUMNS = (
    Column("name", "Link", ""),
    Column("utilisation", "Utilisation", ".2%"),
    Column("congested_share", "Congested", ".1%"),
    Column("export_congested_share", "For exports", ".1%"),
    Column("import_congested_share", "For imports", ".1%"),
    Column("unknown_share", "Flow unknown", ".1%"),
)
_INDEX_COLUMNS = (
    Column("label", "Index", ""),
    Column("text", "Value", ">"),
    Column("unit", "", ""),
)


def study_indices(bench: Bench) -> Findings:
    with bench.progress("Planning", 1, "cases") as advance:
        result = replay(bench.config, bench.inputs)
        advance(1)
    findings = _overview(bench.config, result.schedule)
    bench.note(findings.results["indices"], result.notices)
    return findings


def backfill_findings(result: Replay, summary: Row) -> Findings:
    findings = _overview(result.config, result.schedule)
    findings = replace(findings, study="backfill", question="What would the battery have earned?")
    if summary["prices"] != "forecast":
        return findings
    capture = cell(summary["capture_rate"], ".1%")
    perfect = eur(summary["perfect_revenue_eur"])
    errors = [
        Headline(f"Forecast error, {name}", f"{error:,.1f} EUR/MWh", "mean absolute")
        for name, error in summary["forecast_mae_eur_per_mwh"].items()
        if error is not None
    ]
    return replace(
        findings,
        answer=f"{findings.answer} Perfect foresight would have earned {perfect}.",
        headlines=[
            *findings.headlines,
            Headline("Capture rate", capture, "of perfect foresight, after wear"),
            *errors,
        ],
        tables=[*findings.tables, _forecast_table(summary)],
    )


def _overview(config: Config, schedule: Schedule) -> Findings:
    row = indices(config, schedule)
    tables = [
        Table("Indices", _INDEX_COLUMNS, list(_index_rows(row))),
        Table("By market and direction", _MARKET_COLUMNS, _named(row["markets"])),
        Table("Links", _LINK_COLUMNS, _named(row["links"])),
    ]
    congestion = "A link counts as congested while it has less room than the battery could use."
    return Findings(
        study="indices",
        question="When does the battery pay back?",
        answer=_answer(config, row),
        tables=[table for table in tables if table.rows],
        results={"indices": row},
        headlines=list(_headlines(config, row)),
        charts=list(overview_charts.charts(config, schedule, row)),
        assumptions=[
            *wording.common_assumptions(config, row["days"]),
            *wording.value_assumptions(config),
            *([congestion] if row["links"] else []),
        ],
        unanswered=wording.missing_settings(config),
        all_rows=[{"index": key, "value": value} for key, value in flattened(row)],
    )


def _answer(config: Config, row: Row) -> str:
    earned = f"The battery earns {eur(row['revenue_eur'])} in {wording.days_text(row['days'])}"
    if config.battery.investment_eur is None:
        return f"{earned}, with {row['cycles']:,.0f} cycles."
    if row["payback_years"] is None:
        return f"{earned}, and never pays back."
    lives = {life: row[f"pays_back_in_{life}_life"] for life in ("calendar", "cycle")}
    beyond = [life for life, is_within in lives.items() if is_within is False]
    within = [life for life, is_within in lives.items() if is_within]
    text = f"{earned} and pays back in {years(row['payback_years'])}"
    if beyond or within:
        text += f", {'beyond' if beyond else 'within'} its {wording.listed(beyond or within)} life"
    if row["npv_eur"] is not None:
        rate = f"{config.economics.discount_rate * 100:g}%"
        text += f"; its net present value at {rate} is {eur(row['npv_eur'])}"
    return f"{text}."


def _headlines(config: Config, row: Row) -> Iterator[Headline]:
    yield Headline("Revenue a year", eur(row["yearly_revenue_eur"]), "before wear")
    yield Headline("Cycles a year", f"{row['yearly_cycles']:,.0f}", "weighted by depth")
    if config.battery.investment_eur:
        yield Headline("Simple payback", years(row["payback_years"]), wording.unscaled_note(row))
    if row["npv_eur"] is not None:
        note = f"at {config.economics.discount_rate * 100:g}%; IRR {cell(row['irr'], '.1%')}"
        yield Headline("Net present value", eur(row["npv_eur"]), note)


def _index_rows(row: Row) -> Iterator[Row]:
    for key, label, spec, unit in _INDICES:
        if key == "payback_years" and (note := wording.unscaled_note(row)):
            unit = f"{unit} ({note})"
        if row[key] is not None:
            text = cell(row[key], spec)
            yield {"label": label, "text": text, "unit": unit}


def _forecast_table(summary: Row) -> Table:
    figures = (
        ("Expected at forecast prices", summary["expected_revenue_eur"], ",.2f", "EUR"),
        ("Settled at published prices", summary["revenue_eur"], ",.2f", "EUR"),
        ("With perfect foresight", summary["perfect_revenue_eur"], ",.2f", "EUR"),
        ("Capture rate", summary["capture_rate"], ".1%", ""),
        ("Curtailed by realised flows", summary["curtailed_mwh"], ",.1f", "MWh"),
    )
    rows = [{"label": name, "text": cell(x, spec), "unit": unit} for name, x, spec, unit in figures]
    return Table("Bidding on forecasts", _INDEX_COLUMNS, rows)


def _named(by_name: Row) -> list[Row]:
    return [{"name": name, **row} for name, row in by_name.items()]
