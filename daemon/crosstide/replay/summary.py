"""The totals of a schedule, and a backfill's JSON document."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from typing import TYPE_CHECKING, Any

from crosstide.config.root import Config
from crosstide.config.series import FileSpec, sources_of
from crosstide.documents.plan import ratings_of, reserve_at_risk_mw, risk_notices
from crosstide.documents.steps import EnvelopeTable, StepTable
from crosstide.inputs.fill import leading_rules
from crosstide.inputs.report import credits_of, describe_inputs, input_notices, reading_notices
from crosstide.inputs.required import is_synthetic, role_of
from crosstide.inputs.series import Inputs
from crosstide.model.calendar import day_edges_s, day_of
from crosstide.model.notices import Notice
from crosstide.model.schedule import Schedule
from crosstide.replay.backfill import Replay
from crosstide.trading.reserves.market import size_notices
from crosstide.trading.settlement import capture_rate

if TYPE_CHECKING:
    from crosstide.replay.bidding import BidReplay

DAYS_PER_YEAR = 365
_SETTLED = (
    *("expected_revenue_eur", "perfect_revenue_eur", "perfect_wear_cost_eur", "deviation_mwh"),
    *("curtailed_mwh", "curtailed_margin_eur", "forecast_mae_eur_per_mwh", "capture_rate"),
)
_OPTIONAL = ("money", "site", "reserve_revenue_eur", "reserves")
FORESIGHT_NOTE = (
    "Planned on published prices, which is perfect foresight: it suits a contract indexed to the "
    "day-ahead price, and is an upper bound otherwise."
)
GROUPS_NOTE = (
    "Each exclusive group is taken to clear its best block. A real auction may reject any block."
)
FORECAST_NOTE = (
    "Bid before each auction on what was known then, and settled at the cleared prices. The "
    "battery is taken to move no price, and to pay no fee beyond those that are configured."
)


def totals(schedule: Schedule) -> dict[str, Any]:
    problem, battery = schedule.problem, schedule.problem.battery
    sums = StepTable.of(schedule, is_exact=True).totals(
        battery, schedule.start_soc_mwh, problem.offsets
    )
    yearly_eur = sums.revenue_eur * DAYS_PER_YEAR / len(problem.days)
    investment_eur = battery.investment_eur if sums.revenue_eur > 0 else None
    return {
        "days": len(problem.days),
        "revenue_eur": sums.revenue_eur,
        "wear_cost_eur": sums.wear_cost_eur,
        "yearly_revenue_eur": yearly_eur,
        "cycles": sums.cycles,
        "equivalent_full_cycles": float(schedule.drawn_mwh.sum()) / battery.capacity_mwh,
        "payback_years": investment_eur and investment_eur / yearly_eur,
        # The paper takes the days it has for a year.
        "unscaled_payback_years": investment_eur and investment_eur / sums.revenue_eur,
        "markets": sums.markets,
        **{key: each for key in _OPTIONAL if (each := getattr(sums, key)) is not None},
    }


def provenance(
    config: Config, inputs: Inputs, planned: Sequence[date], notices: Iterable[Notice]
) -> dict[str, Any]:
    """Return the period, the data and its gaps, as both a backfill and a study report them."""
    days = inputs.days
    first_s, *_, end_s = day_edges_s(days, config.zone).tolist()
    inputs = inputs.within(days, first_s, end_s)
    return {
        "from": days[0].isoformat(),
        "to": days[-1].isoformat(),
        "days": len(planned),
        "skipped_days": [day.isoformat() for day in sorted(set(days) - set(planned))],
        "synthetic": is_synthetic(config),
        "prices": "published",
        "lookahead_hours": config.planning.lookahead_hours,
        "inputs": describe_inputs(inputs),
        "warnings": [*input_notices(inputs), *notices, *reading_notices(inputs)],
        "credits": credits_of(inputs),
    }


def summarise(replay: Replay) -> dict[str, Any]:
    config, schedule, dispatch = replay.config, replay.schedule, replay.schedule.dispatch
    # Bids use no flow of their own day, of either kind.
    hindsight = _known_site_notices(config) if replay.settlement else hindsight_notices(config)
    notices = (*hindsight, *_plan_notices(replay), *_reserve_notices(replay), *replay.notices)
    data = provenance(config, replay.inputs, schedule.problem.days, notices)
    return {
        **{key: data[key] for key in ("from", "to", "synthetic", "prices", "lookahead_hours")},
        **totals(schedule),
        **(_settled(replay.settlement) if replay.settlement else {}),
        "skipped_days": data["skipped_days"],
        "resumed_days": replay.resumed_days,
        "end_soc_mwh": schedule.end_soc_mwh,
        "days_by_solver": dict(Counter(dispatch.solvers)),
        "solve_s": float(dispatch.solve_s.sum()),
        "largest_gap": float(dispatch.gap.max()),
        **{key: data[key] for key in ("inputs", "warnings", "credits")},
    }


def _settled(traded: "BidReplay") -> dict[str, object]:
    """Return the settlement's figures, without the revenue and wear that the summary has."""
    figures: dict[str, object] = {"prices": "forecast", **traded.figures}
    figures["capture_rate"] = capture_rate(*traded.profits_eur().sum(axis=1).tolist())
    return {key: figures[key] for key in ("prices", *_SETTLED, "groups_gain_eur") if key in figures}


def hindsight_notices(config: Config) -> Iterator[Notice]:
    for name in config.link_names:
        specs = sources_of(config.links[name].flow)
        if any(isinstance(spec, FileSpec) and spec.kind is None for spec in specs):
            message = (
                f"links.{name}.flow comes from a file: if it holds realised flows, they stood in "
                'for forecasts (say which with kind = "schedule" or "physical")'
            )
            yield Notice(code="flow_kind_unknown", message=message)


def _known_site_notices(config: Config) -> Iterator[Notice]:
    for key, specs in config.site.series.items():
        if role_of(f"site.{key}").is_site_power and len(leading_rules(specs)) < len(specs):
            message = (
                f"site.{key} is taken as known at the gate: unless it is a forecast from that "
                "morning, the replay knows more than a bidder would have"
            )
            yield Notice(code="late_forecast", message=message)


def _reserve_notices(replay: Replay) -> Iterator[Notice]:
    """Yield warnings about reserves' sizes, and about awards that bids put at risk."""
    yield from size_notices(replay.config, replay.inputs, replay.inputs.days)
    if replay.settlement and replay.config.reserves:
        schedule, battery = replay.schedule, ratings_of(replay.config.battery)
        steps, limits = StepTable.of(schedule), EnvelopeTable.of(schedule)
        sides = {each.name: each.sides for each in schedule.problem.reserves}
        at_risk_mw = reserve_at_risk_mw(steps, limits, battery, schedule.start_soc_mwh, sides)
        yield from risk_notices(steps, at_risk_mw)


def _plan_notices(replay: Replay) -> Iterator[Notice]:
    schedule = replay.settlement.expected if replay.settlement else replay.schedule
    shortfall_mwh = schedule.shortfall_mwh
    if shortfall_mwh.any():
        days = int((schedule.problem.sum_by_day(shortfall_mwh) > 0).sum())
        worst = day_of(schedule.problem.steps.start_s[shortfall_mwh.argmax()], replay.config.zone)
        message = (
            f"the charge fell short of a block, the minimum or the end target on {days} day(s), "
            f"by up to {shortfall_mwh.max():.4g} MWh on {worst}"
        )
        yield Notice(code="shortfall", message=message)
    if (excess_mw := replay.schedule.excess_mw).any():
        problem = replay.schedule.problem
        days = int((problem.sum_by_day(excess_mw) > 0).sum())
        worst = day_of(problem.steps.start_s[excess_mw.argmax()], replay.config.zone)
        message = (
            f"the connection was beyond its limit on {days} day(s), by up to "
            f"{excess_mw.max():.4g} MW on {worst}, when the battery had nothing more for it"
        )
        yield Notice(code="site_limit", message=message)
    unproven = int(replay.config.planning.solver_options.is_unproven(schedule.dispatch.gap).sum())
    if unproven:
        message = f"the solver met its time limit on {unproven} day(s), so those may not be optimal"
        yield Notice(code="time_limit", message=message)
