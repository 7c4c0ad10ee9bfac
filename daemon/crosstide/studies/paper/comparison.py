"""`study paper`: the paper's printed figures beside ours, worked out from the user's data."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from crosstide.config.root import Config
from crosstide.errors import InputError
from crosstide.studies.cases.bench import Bench
from crosstide.studies.cases.indices import Row
from crosstide.studies.paper.claims import CLAIMS_2019, CLAIMS_2020, ISLAND_CLAIMS, Claim
from crosstide.studies.paper.runs import Run, island_run, nemo_run, with_year_file
from crosstide.studies.reports.findings import Chart, Column, Findings, Table, cell

_COLUMNS = (
    Column("figure", "Figure", ""),
    Column("paper_text", "Paper", ">"),
    Column("ours_text", "crosstide", ">"),
    Column("verdict", "Verdict", ""),
)
_NOT_RUN = {
    2019: "The island in 2019 needs that year's hourly data: give --data-2019 FILE.",
    2020: "Both cases in 2020 need that year's hourly data: give --data-2020 FILE.",
}


def study_paper(bench: Bench, year_files: Mapping[int, Path]) -> Findings:
    """`bench` holds the paper's battery on its own 357 days of 2019."""
    _require_papers_shape(bench.config)
    runs = {"2019": nemo_run(bench)}
    years = {year: with_year_file(bench, path) for year, path in year_files.items()}
    if 2020 in years:
        runs["2020"] = nemo_run(years[2020])
    runs |= {f"island {year}": island_run(years[year], path) for year, path in year_files.items()}
    claims = {"2019": CLAIMS_2019, "2020": CLAIMS_2020}
    tables = [
        Table(name.capitalize(), _COLUMNS, list(_rows(name, claims.get(name, ISLAND_CLAIMS), run)))
        for name, run in runs.items()
    ]
    return Findings(
        study="paper",
        question="Does crosstide reproduce the paper?",
        answer=_answer(tables[0].rows),
        tables=tables,
        results={"runs": {name: run.figures for name, run in runs.items()}},
        charts=list(_charts(runs)),
        assumptions=[
            "As in the paper, the tables take the days at hand for a year, and cycles are counted "
            "by day. The charts scale revenue to 365 days.",
            "The paper's days of 2020 are not public, so 2020 is compared on the calendar year.",
            "Belgian offshore wind, scaled to peak at 3.5 GW, stands in for the paper's simulated "
            "wind on the island. Gaps in it are filled from earlier days.",
        ],
        unanswered=[text for year, text in _NOT_RUN.items() if year not in years],
        all_rows=[row for table in tables for row in table.rows],
    )


def render_page(findings: Findings, config: Config) -> str:
    from crosstide.studies.reports.report import templates

    return (
        templates()
        .get_template("paper.md")
        .render(
            findings=findings,
            tables={table.title: table for table in findings.tables},
            runs=findings.results["runs"],
            config=config,
            market=config.markets[config.market_names[1]],
            link=config.links[config.link_names[0]],
            show=cell,
        )
    )


def _require_papers_shape(config: Config) -> None:
    battery = config.battery
    is_priced = battery.investment_eur and battery.cycle_life and battery.calendar_life_years
    if (len(config.markets), len(config.link_names)) != (2, 1) or config.blocking or not is_priced:
        raise InputError(
            "the paper's case has two markets, one link, no [[blocking]], and a battery with "
            "investment_eur, cycle_life and calendar_life_years; docs/paper.md gives its settings"
        )


def _rows(case: str, claims: Sequence[Claim], run: Run) -> Iterator[Row]:
    for claim in claims:
        ours = run.figures[claim.key]
        yield {
            "case": case,
            "key": claim.key,
            "figure": claim.label,
            "paper": claim.value,
            "ours": ours,
            "agrees": claim.agrees(ours),
            "paper_text": claim.text,
            "ours_text": cell(ours, claim.our_spec),
            "verdict": claim.verdict(ours),
        }


def _answer(rows: Sequence[Row]) -> str:
    agreeing = sum(row["agrees"] for row in rows)
    return f"{agreeing} of the paper's {len(rows)} figures for 2019 agree with ours."


def _charts(runs: Mapping[str, Run]) -> Iterator[Chart]:
    for name, run in runs.items():
        for chart in run.charts:
            yield replace(chart, title=f"{name.capitalize()}: {chart.title}")
