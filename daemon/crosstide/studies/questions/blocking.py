"""`study blocking`: what capacity promised for emergencies costs, and how much to promise."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crosstide.config.root import Config
from crosstide.errors import InputError
from crosstide.model.blocking import Block
from crosstide.studies.cases.bench import Bench
from crosstide.studies.cases.curves import first_crossing, round_steps
from crosstide.studies.cases.indices import Row
from crosstide.studies.cases.variants import Case
from crosstide.studies.reports import wording
from crosstide.studies.reports.findings import Chart, Column, Findings, Headline, Lines, Mark, Table
from crosstide.studies.reports.wording import Measure, eur, is_nearly_a_year, number

# Payback has a pole where everything is blocked, so a knee sought on the whole curve only follows
# the end of the range. It is sought until the payback has grown by this factor.
KNEE_PAYBACK_FACTOR = 2.0
_MOST_STEPS = 20


def knee_mwh(blocked_mwh: Sequence[float], revenues_eur: Sequence[float]) -> float | None:
    """Return the knee of the payback curve. The investment only scales it, so is not needed."""
    from kneed import KneeLocator

    if len(blocked_mwh) < 4 or min(revenues_eur) <= 0 or revenues_eur[-1] > revenues_eur[0] * 0.999:
        return None
    payback = 1 / np.array(revenues_eur)
    knee = KneeLocator(blocked_mwh, payback, curve="convex", direction="increasing").knee
    return float(knee) if knee is not None and blocked_mwh[0] < knee < blocked_mwh[-1] else None


@dataclass
class BlockingCurve:
    """One scenario with more and more blocked, on top of what the configuration blocks."""

    bench: Bench
    scenario: str
    floor_share: float
    blocked_mwh: Sequence[float]
    results: Sequence[Row] = ()

    def case(self, blocked_mwh: float) -> Case:
        floor_mwh = blocked_mwh * self.floor_share
        block = Block(floor_mwh=floor_mwh, headroom_mwh=blocked_mwh - floor_mwh)
        config = self.bench.config
        blocked = config.model_copy(update={"blocking": (*config.blocking, block)})
        return self.bench.scenario(self.scenario, blocked)

    @cached_property
    def rows(self) -> list[Row]:
        return [self._row(*pair) for pair in zip(self.blocked_mwh, self.results, strict=True)]

    @cached_property
    def rules(self) -> Row:
        rules = {"knee": self._knee(), "calendar_life": self.calendar_life("yearly_revenue_eur")}
        # The paper takes its days for a year, which moves the calendar life's choice.
        if is_nearly_a_year(self.results[0]["days"]):
            rules["calendar_life_unscaled"] = self.calendar_life("revenue_eur")
        return rules

    def _row(self, blocked_mwh: float, result: Row) -> Row:
        fee_eur = self.results[0]["yearly_net_revenue_eur"] - result["yearly_net_revenue_eur"]
        return {
            "scenario": self.scenario,
            "blocked_mwh": blocked_mwh,
            "fee_eur_per_year": fee_eur,
            "fee_eur_per_mwh_year": fee_eur / blocked_mwh if blocked_mwh else None,
            **result,
        }

    def _knee(self) -> Row:
        revenues_eur = [row["revenue_eur"] for row in self.results]
        count = sum(each * KNEE_PAYBACK_FACTOR >= revenues_eur[0] for each in revenues_eur)
        knee = knee_mwh(self.blocked_mwh[:count], revenues_eur[:count])
        if knee is None:
            return {"state": "none", "blocked_mwh": None}
        return {"state": "found", **self.rows[list(self.blocked_mwh).index(knee)]}

    def calendar_life(self, revenue_key: str) -> Row:
        battery = self.bench.config.battery
        investment_eur, life_years = battery.investment_eur, battery.calendar_life_years
        if not (investment_eur and life_years):
            return {"state": "unknown", "blocked_mwh": None}

        def margin_eur(row: Row) -> float:
            return float(row[revenue_key] * life_years - investment_eur)

        crossing = first_crossing(
            self.blocked_mwh,
            [margin_eur(row) for row in self.results],
            lambda mwh: margin_eur(self.bench.evaluate_one(self.case(mwh))),
        )
        if crossing.at is None:
            return {"state": crossing.state, "blocked_mwh": None}
        result = self.bench.evaluate_one(self.case(crossing.at))
        return {"state": "found", **self._row(crossing.at, result)}


def blocking_curves(
    bench: Bench, blocked_mwh: Sequence[float] | None = None, floor_share: float = 0.5
) -> dict[str, BlockingCurve]:
    """Return a curve for each scenario, with that of the configuration as it stands first."""
    blocked_mwh = _amounts_mwh(bench, blocked_mwh)
    names = ("C3", "C2") if bench.foreign_markets else ("C1",)
    curves = {name: BlockingCurve(bench, name, floor_share, blocked_mwh) for name in names}
    results = bench.evaluate([c.case(mwh) for c in curves.values() for mwh in blocked_mwh])
    for n, curve in enumerate(curves.values()):
        curve.results = results[n * len(blocked_mwh) : (n + 1) * len(blocked_mwh)]
    return curves


def _amounts_mwh(bench: Bench, wanted_mwh: Sequence[float] | None) -> list[float]:
    battery, steps = bench.config.battery, bench.problem.steps
    held_mwh = float((steps.blocked_floor_mwh + steps.blocked_headroom_mwh).max())
    free_mwh = battery.capacity_mwh - battery.min_soc_mwh - held_mwh
    if free_mwh <= 1e-9 * battery.capacity_mwh:
        raise InputError("blocking: the configured blocks leave no capacity to block")
    if wanted_mwh and max(wanted_mwh) > free_mwh * (1 + 1e-9):
        raise InputError(f"--blocked: at most {free_mwh:g} MWh is left to block")
    return sorted({0.0, *(wanted_mwh or round_steps(0.95 * free_mwh, _MOST_STEPS))})


_RULES = {"knee": "Knee", "calendar_life": "Calendar life"}
# The payback chart ends at this many times the payback with nothing blocked.
_PAYBACK_SHOWN = 3


def study_blocking(
    bench: Bench, blocked_mwh: Sequence[float] | None, floor_share: float
) -> Findings:
    config, curves = bench.config, blocking_curves(bench, blocked_mwh, floor_share)
    main, *_ = curves.values()
    rows = [row for curve in curves.values() for row in curve.rows]
    tables = [
        Table("By blocked capacity", _columns(config), rows),
        Table("What each rule chooses", _RULE_COLUMNS, list(_choices(curves))),
    ]
    return Findings(
        study="blocking",
        question="How much capacity can be promised for emergencies?",
        answer=_answer(config, main),
        tables=[table for table in tables if table.rows],
        results={"rules": {name: curve.rules for name, curve in curves.items()}},
        headlines=list(_headlines(main)),
        charts=list(blocking_charts(config, curves)),
        assumptions=[
            *_assumptions(config, floor_share),
            *wording.common_assumptions(config, rows[0]["days"]),
        ],
        unanswered=wording.missing_settings(config),
    )


def _answer(config: Config, curve: BlockingCurve) -> str:
    knee, life = curve.rules["knee"], curve.rules["calendar_life"]
    more = " more" if config.blocking else ""
    within = f"within its {config.battery.calendar_life_years or 0:g}-year calendar life"
    amount = number(life["blocked_mwh"] or curve.blocked_mwh[-1] * (life["state"] != "found"))
    opening = {
        "found": f"The battery can block {amount} MWh{more} and still pay back {within}. ",
        "above_range": f"The battery pays back {within} even with {amount} MWh{more} blocked. ",
        "below_range": f"The battery does not pay back {within} even with no{more} block. ",
        "unknown": "",
    }[life["state"]]
    row = knee if knee["state"] == "found" else curve.rows[len(curve.rows) // 2]
    size = f"{number(row['blocked_mwh'])} MWh{more}"
    fee = f"pays for itself at a fee of {eur(row['fee_eur_per_year'])} a year"
    if row is knee:
        return f"{opening}Payback grows faster beyond {size}. A block of that size {fee}."
    return f"{opening}The payback curve has no knee, or clear bend. A block of {size} {fee}."


def _headlines(curve: BlockingCurve) -> Iterator[Headline]:
    for rule, label in _RULES.items():
        row = curve.rules[rule]
        if row["state"] == "found":
            payback = row["payback_years"]
            note = f"payback {wording.years(payback)}" if payback else ""
            yield Headline(f"{label} rule", f"{number(row['blocked_mwh'])} MWh", note)
            per_mwh = row["fee_eur_per_mwh_year"]
            note = f"a year; {eur(per_mwh)} per MWh" if per_mwh else "a year"
            yield Headline("Fee that pays for it", eur(row["fee_eur_per_year"]), note)


def _choices(curves: Mapping[str, BlockingCurve]) -> Iterator[Row]:
    for name, curve in curves.items():
        days = curve.rows[0]["days"]
        labels = _RULES | {
            "calendar_life_unscaled": f"Calendar life, if {days} days count as a year"
        }
        for rule, row in curve.rules.items():
            if row["state"] == "found":
                key = "unscaled_payback_years" if rule.endswith("unscaled") else "payback_years"
                yield row | {"scenario": name, "rule": labels[rule], "payback_years": row[key]}


_RULE_COLUMNS = (
    Column("scenario", "Scenario", ""),
    Column("rule", "Rule", ""),
    Column("blocked_mwh", "Blocked MWh", ",.3f"),
    wording.PAYBACK_COLUMN,
    Column("fee_eur_per_year", "Fee EUR/year"),
)


def _columns(config: Config) -> list[Column]:
    return [
        Column("scenario", "Scenario", ""),
        Column("blocked_mwh", "Blocked MWh", ",.12g"),
        *wording.revenue_columns(config),
        *wording.LIFE_COLUMNS,
        Column("fee_eur_per_year", "Fee EUR/year"),
    ]


def _assumptions(config: Config, floor_share: float) -> Iterator[str]:
    on_top = ", on top of the configured blocks" if config.blocking else ""
    yield (
        f"The block applies at all times{on_top}. Of it, {floor_share:.0%} is charge that is kept "
        "above the minimum, and the rest is room that is kept empty. It holds back no power and "
        "is never called on."
    )
    yield (
        "The fee is the yearly revenue after wear that the block costs. Payback counts no income "
        "from that fee."
    )
    if config.reserves:
        yield "Paid reserves are chosen anew beside each block, so the fee covers their lost pay."
    yield (
        "The knee is where the payback curve bends most. It is sought only where payback has at "
        "most doubled, since payback grows without limit as the block nears the whole battery."
    )
    if len(config.markets) > 1:
        yield (
            "C3 is the configuration as it stands, and gives the answer. In C2 the battery may use "
            "each link's whole capacity at all times."
        )
    else:
        yield "C1 is the battery trading in its home market only."


def blocking_charts(config: Config, curves: Mapping[str, BlockingCurve]) -> Iterator[Chart]:
    battery, (main, *_) = config.battery, curves.values()
    fee = Measure("fee_eur_per_year", "Fee at which the block pays for itself", "EUR a year")
    payback = wording.payback_measures(config)
    last = payback[1] if payback else wording.earnings_measure(config)
    chosen = [(label, c.rules[rule]) for rule, label in _RULES.items() for c in curves.values()]
    for key, title, unit, levels in (*payback[:1], fee, wording.CYCLES, last):
        start = max(main.rows[0][key] or 0, battery.calendar_life_years or 0)
        yield Lines(
            title=title,
            x_label="Blocked, MWh",
            y_label=unit,
            x=main.blocked_mwh,
            series={wording.scenario_label(n): [r[key] for r in c.rows] for n, c in curves.items()},
            marks=[Mark(f"{x} rule", r["blocked_mwh"], r[key]) for x, r in chosen if r.get(key)],
            levels=levels,
            y_top=_PAYBACK_SHOWN * start if key == "payback_years" and start else None,
        )
