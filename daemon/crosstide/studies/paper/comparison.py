"""`study paper`: the paper's printed figures beside ours, worked out from the user's data."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from crosstide.config.root import Config
from crosstide.errors import InputError
from crosstide.studies.cases.bench import Bench
from crosstide.studies.cases.indices import Row
from crosstide.studies.paper import published
from crosstide.studies.paper.runs import Run, island_run, nemo_run, with_year_file
from crosstide.studies.reports.findings import Chart, Column, Findings, Table, cell

_COARSE = ("_life_block", "shortest_payback", "break_even_rent")


@dataclass(frozen=True)
class Claim:
    key: str
    label: str
    value: float
    spec: str
    # The largest difference that still agrees, or "over" where the paper gives a lower bound.
    # By default, what rounding to the printed digits allows.
    tolerance: float | Literal["over"] | None = None
    # Made on other days than the paper's, so no agreement is expected.
    is_comparable: bool = True

    @property
    def text(self) -> str:
        return f"over {self.value:.0%}" if self.tolerance == "over" else f"{self.value:{self.spec}}"

    @property
    def our_spec(self) -> str:
        """The format of our figure: a digit more where the paper's last one is a coarse step."""
        return {".0f": ".1f", ".2f": ".3f"}[self.spec] if self.key.endswith(_COARSE) else self.spec

    def agrees(self, ours: float | None) -> bool:
        if ours is None:
            return False
        if self.tolerance is None:
            return format(ours, self.spec) == self.text
        if self.tolerance == "over":
            return ours > self.value
        return abs(ours - self.value) <= self.tolerance

    def verdict(self, ours: float | None) -> str:
        if ours is None:
            return "no result"
        if self.tolerance == "over":
            failing = "does not hold" if self.is_comparable else "not on these days"
            return "holds" if self.agrees(ours) else failing
        if format(ours, self.spec) == self.text:
            return "same" if self.our_spec == self.spec else "same when rounded"
        if self.agrees(ours):
            return (
                "within 1%"
                if self.key.endswith("cycles")
                else f"within {self.tolerance:{self.spec}}"
            )
        change = f"{ours / self.value - 1:+.1%}"
        if self.spec.endswith("%"):
            change = f"{100 * (ours - self.value):+.1f} points"
        return f"{change} on other days" if not self.is_comparable else f"differs by {change}"


_LABELS = {
    "days": ("Days", ",.0f"),
    "home_mean": ("Mean price in Belgium, EUR/MWh", ".1f"),
    "foreign_mean": ("Mean price in Great Britain, EUR/MWh", ".2f"),
    "home_variance": ("Variance of the Belgian price", ".1f"),
    "foreign_variance": ("Variance of the British price", ".1f"),
    "utilisation": ("Link utilisation", ".2%"),
    "c2_blocked_payback": ("C2 with 0.4 MWh blocked: payback, years", ".2f"),
    "c3_blocked_payback": ("C3 with 0.4 MWh blocked: payback, years", ".2f"),
    "c2_blocked_cycles": ("C2 with 0.4 MWh blocked: cycles until payback", ",.0f"),
    "c3_blocked_cycles": ("C3 with 0.4 MWh blocked: cycles until payback", ",.0f"),
    "c2_life_block": ("C2: block for a 10-year payback, MWh", ".2f"),
    "c3_life_block": ("C3: block for a 10-year payback, MWh", ".2f"),
    "c2_life_cycles": ("C2 at that block: cycles until payback", ",.0f"),
    "c3_life_cycles": ("C3 at that block: cycles until payback", ",.0f"),
    "c2_knee": ("C2: the knee, MWh", ".2f"),
    "c3_knee": ("C3: the knee, MWh", ".2f"),
    "congestion": ("Cost of congestion at zero rent", ".1%"),
    "shortest_payback": ("C3 at zero rent: payback, years", ".0f"),
    "break_even_rent": ("C3: highest rent that pays back in the cycle life, EUR/MWh", ".0f"),
    "reservation_gain": ("Gain over C1 with the full power reserved", ".1%"),
    "k1_loss": ("K1 below C2", ".1%"),
    "island_gain": ("Gain over C1 with the full power reserved, on the island's prices", ".1%"),
    "historical_gain": ("The same gain on that year's historical prices", ".1%"),
    "saturated": ("Time that the link is full towards Great Britain", ".1%"),
}


def _claim(
    key: str, value: float, tolerance: float | Literal["over"] | None = None, same_days: bool = True
) -> Claim:
    label, spec = _LABELS[key]
    if (key, same_days) == ("home_mean", False):
        spec = ".2f"  # the paper prints a digit more for 2020
    return Claim(key, label, value, spec, tolerance, same_days)


def _cycles(key: str, value: float) -> Claim:
    """Return a claim about cycles, with room for ties between equally good plans."""
    return _claim(key, value, 0.01 * value)


CLAIMS_2019 = (
    _claim("days", 357),
    _claim("home_mean", 37.9),
    _claim("foreign_mean", 47.24),
    _claim("home_variance", 137.7),
    _claim("foreign_variance", 139.1),
    _claim("utilisation", 0.6856, 0.0001),
    _claim("c2_blocked_payback", 11.26),
    _claim("c3_blocked_payback", 13.64),
    _cycles("c2_blocked_cycles", 6295),
    _cycles("c3_blocked_cycles", 6780),
    _claim("c2_life_block", 0.27, 0.01),
    _claim("c3_life_block", 0.04, 0.01),
    _cycles("c2_life_cycles", 6677),
    _cycles("c3_life_cycles", 6666),
    _claim("c2_knee", 0.4),
    _claim("c3_knee", 0.4),
    _claim("congestion", 0.20, "over"),
    _claim("shortest_payback", 8),
    _claim("break_even_rent", 13),
    _claim("reservation_gain", 0.88, "over"),
    _claim("k1_loss", 0.242),
)

_PRINTED_2020 = {
    "days": 331,
    "home_mean": 31.28,
    "foreign_mean": 40.79,
    "home_variance": 287.6,
    "foreign_variance": 401.9,
    "utilisation": 0.6834,
    "c2_blocked_payback": 9.81,
    "c3_blocked_payback": 12.86,
    "c2_blocked_cycles": 6005,
    "c3_blocked_cycles": 6676,
    "c2_life_block": 0.41,
    "c3_life_block": 0.12,
    "c2_life_cycles": 5993,
    "c3_life_cycles": 6399,
    "c2_knee": 0.4,
    "c3_knee": 0.4,
}
CLAIMS_2020 = (
    *(_claim(key, value, same_days=False) for key, value in _PRINTED_2020.items()),
    _claim("congestion", 0.24, "over", same_days=False),
)

# The paper says "the majority of the time".
ISLAND_CLAIMS = (
    _claim("saturated", 0.5, "over", same_days=False),
    _claim("island_gain", 0.88, "over", same_days=False),
    _claim("historical_gain", 0.88, "over", same_days=False),
)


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
    """Compare our figures with the paper's. `bench` has its battery on its 357 days of 2019."""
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
            "C1 trades at home only, C2 in both markets over a link that is always free, and C3 "
            "in both within the room that the link's flow leaves. K1 is the paper's simpler "
            "baseline, a linear programme on each hour's best prices.",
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
            published=published,
            show=cell,
        )
    )


def _require_papers_shape(config: Config) -> None:
    battery = config.battery
    is_priced = battery.investment_eur and battery.cycle_life and battery.calendar_life_years
    is_held = config.blocking or config.reserves
    if (len(config.markets), len(config.link_names)) != (2, 1) or is_held or not is_priced:
        raise InputError(
            "the paper's case has two markets, one link, no [[blocking]] or [reserves], and a "
            "battery with investment_eur, cycle_life and calendar_life_years; or give the authors' "
            f"file, as in `crosstide study paper {published.FILE_NAME}`, which needs none"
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
