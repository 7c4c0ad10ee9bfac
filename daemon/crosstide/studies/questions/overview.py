"""`study indices` and a backfill's report: what one configuration earned, and what it is worth."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from crosstide.config.root import Config
from crosstide.documents.site import money_items_eur
from crosstide.model.problem import Problem
from crosstide.model.schedule import Schedule
from crosstide.replay.backfill import Replay, replay
from crosstide.replay.summary import DAYS_PER_YEAR
from crosstide.studies.cases.bench import Bench
from crosstide.studies.cases.indices import Row, indices
from crosstide.studies.reports import wording
from crosstide.studies.reports.charts import charts
from crosstide.studies.reports.findings import (
    Column,
    Findings,
    Headline,
    Table,
    cell,
    flattened,
)
from crosstide.studies.reports.wording import counted, earns, eur, percent, years

# A label, a value, its format and its unit.
Figure = tuple[str, float | None, str, str]


# Each index, its label, its format and its unit.
_INDICES = (
    ("revenue_eur", "Revenue", ",.2f", "EUR"),
    ("trading_revenue_eur", "Of it, from trading", ",.2f", "EUR"),
    ("reserve_revenue_eur", "Of it, from reserves", ",.2f", "EUR"),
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
_SITE = (
    ("cash_eur", "The site with the battery", ",.2f", "EUR"),
    ("cash_without_battery_eur", "The site without it", ",.2f", "EUR"),
    ("generation_mwh", "Generation used", ",.1f", "MWh"),
    ("curtailed_mwh", "Generation curtailed", ",.1f", "MWh"),
    ("imported_mwh", "Imported at the connection", ",.1f", "MWh"),
    ("exported_mwh", "Exported at the connection", ",.1f", "MWh"),
    ("excess_mw", "Most beyond a limit", ",.2f", "MW"),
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
_RESERVE_COLUMNS = (
    Column("name", "Reserve", ""),
    Column("mean_held_mw", "Mean MW held", ",.2f"),
    Column("held_mw_h", "MW times hours held"),
    Column("revenue_eur", "Revenue EUR"),
)
_LINK_COLUMNS = (
    Column("name", "Link", ""),
    Column("utilisation", "Utilisation", ".2%"),
    Column("congested_share", "Congested", ".1%"),
    Column("export_congested_share", "For exports", ".1%"),
    Column("import_congested_share", "For imports", ".1%"),
    Column("unknown_share", "Flow unknown", ".1%"),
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
    if result.settlement is None:
        return findings
    capture = cell(summary["capture_rate"], ".1%")
    perfect = eur(summary["perfect_revenue_eur"]) + (" in all" if "reserves" in summary else "")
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
        tables=[*findings.tables, _forecast_table(summary, result.settlement.perfect.problem)],
    )


def _overview(config: Config, schedule: Schedule) -> Findings:
    row = indices(config, schedule)
    tables = [
        _figure_table("Indices", _index_figures(row)),
        Table("By market and direction", _MARKET_COLUMNS, _named(row["markets"])),
        Table("Reserves", _RESERVE_COLUMNS, _named(row.get("reserves", {}))),
        _figure_table("Money and site" if "site" in row else "Money", _site_figures(row)),
        Table("Links", _LINK_COLUMNS, _named(row["links"])),
    ]
    congestion = "A link counts as congested while it has less room than the battery could use."
    at_home = (
        "The home market's revenue includes what the battery changes at the site, so it differs "
        "from its sales less its purchases."
    )
    return Findings(
        study="indices",
        question="When does the battery pay back?",
        answer=_answer(config, row) + _reserves_answer(row),
        tables=[table for table in tables if table.rows],
        results={"indices": row},
        headlines=list(_headlines(config, row)),
        charts=list(charts(config, schedule, row)),
        assumptions=[
            *wording.common_assumptions(config, row["days"]),
            *wording.value_assumptions(config),
            *([congestion] if row["links"] else []),
            *([at_home] if "site" in row else []),
        ],
        unanswered=wording.missing_settings(config),
        all_rows=[{"index": key, "value": value} for key, value in flattened(row)],
    )


def _answer(config: Config, row: Row) -> str:
    earned = f"The battery {earns(row['revenue_eur'])} in {counted(row['days'], 'day')}"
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
        rate = percent(config.economics.discount_rate)
        text += f". Its net present value at {rate} is {eur(row['npv_eur'])}"
    return f"{text}."


def _reserves_answer(row: Row) -> str:
    if "reserves" not in row:
        return ""
    pay, trading = eur(row["reserve_revenue_eur"]), earns(row["trading_revenue_eur"])
    return f" Reserves pay {pay} over those days, and trading {trading}."


def _headlines(config: Config, row: Row) -> Iterator[Headline]:
    yield Headline("Revenue a year", eur(row["yearly_revenue_eur"]), "before wear")
    if "reserves" in row:
        pay_eur = row["reserve_revenue_eur"] * DAYS_PER_YEAR / row["days"]
        held_mw = sum(each["mean_held_mw"] for each in row["reserves"].values())
        note = f"for {wording.number(held_mw)} MW held on average"
        yield Headline("Of it, from reserves", eur(pay_eur), note)
    yield Headline("Cycles a year", f"{row['yearly_cycles']:,.0f}", "weighted by depth")
    if config.battery.investment_eur:
        yield Headline("Simple payback", years(row["payback_years"]), wording.unscaled_note(row))
    if row["npv_eur"] is not None:
        irr = "" if row["irr"] is None else f"; IRR {cell(row['irr'], '.1%')}"
        note = f"at {percent(config.economics.discount_rate)}{irr}"
        yield Headline("Net present value", eur(row["npv_eur"]), note)


def _index_figures(row: Row) -> Iterator[Figure]:
    for key, label, spec, unit in _INDICES:
        if key == "payback_years" and (note := wording.unscaled_note(row)):
            unit = f"{unit} ({note})"
        if row.get(key) is not None:
            yield label, row[key], spec, unit


def _site_figures(row: Row) -> Iterator[Figure]:
    if "money" in row:
        for label, amount in money_items_eur(row["money"]).items():
            yield label, amount, ",.2f", "EUR"
    if "site" in row:
        for key, label, spec, unit in _SITE:
            yield label, row["site"][key], spec, unit


def _forecast_table(summary: Row, perfect: Problem) -> Table:
    gain_eur = summary.get("groups_gain_eur")
    added = "Added by exclusive groups over fixed volumes, after wear", gain_eur, ",.2f", "EUR"
    pay_eur = float(perfect.reserve_revenue_eur.sum())
    figures = (
        ("Expected at forecast prices", summary["expected_revenue_eur"], ",.2f", "EUR"),
        ("Settled at published prices", summary["revenue_eur"], ",.2f", "EUR"),
        ("With perfect foresight", summary["perfect_revenue_eur"], ",.2f", "EUR"),
        *([("Of that, from reserves", pay_eur, ",.2f", "EUR")] if perfect.reserves else []),
        ("Capture rate", summary["capture_rate"], ".1%", ""),
        *([] if gain_eur is None else [added]),
        ("Curtailed by realised flows", summary["curtailed_mwh"], ",.1f", "MWh"),
    )
    return _figure_table("Bidding on forecasts", figures)


def _figure_table(title: str, figures: Iterable[Figure]) -> Table:
    columns = Column("label", "Index", ""), Column("text", "Value", ">"), Column("unit", "", "")
    rows = [{"label": name, "text": cell(x, spec), "unit": unit} for name, x, spec, unit in figures]
    return Table(title, columns, rows)


def _named(by_name: Row) -> list[Row]:
    return [{"name": name, **row} for name, row in by_name.items()]
