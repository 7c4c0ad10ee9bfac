"""What rule 3 asks of a reported charge that is within `daemon.soc_tolerance_mwh`."""

from tests.life.judge import CLOSE_MWH, require, when
from tests.life.world import HOUR_S, QUARTER_S

# A shortfall under this share of the tolerance may wait so long after the last charge was taken.
SMALL_SHARE, WAIT_S = 0.5, 300


def check_tolerance(moment):
    if moment.follows("heeded"):
        _was_taken_with_cause(moment)
    drift, plans = moment.life.drift, moment.live_plans
    if not (drift and plans):
        return
    lacking_mwh, at_s = max(_unstated_shortfalls(moment, plans, drift.soc_mwh, QUARTER_S))
    may_wait = moment.now_s <= moment.life.measured_s + WAIT_S
    most_mwh = CLOSE_MWH + (SMALL_SHARE * moment.settings.tolerance_mwh if may_wait else 0)
    message = f"from the reported {drift.soc_mwh:.3f} MWh, a block lacks {lacking_mwh:.3f} MWh more"
    require(lacking_mwh <= most_mwh, 3, f"{message} than is stated at {when(at_s)}")
    if moment.follows("noise") and not moment.changed("plan"):
        moment.count(7, "a report within the tolerance changed nothing")


def _was_taken_with_cause(moment):
    """A later review's plans are not published, so there it is enough that a block is to come."""
    before = moment.before["plan"]
    plans = [before[day] for day in (moment.today, moment.tomorrow) if day in before]
    if plans and {cause.kind for cause in moment.causes} == {"noise", "heeded", "report"}:
        soc_mwh = moment.life.battery.soc_mwh
        lacking_mwh, _ = max(_unstated_shortfalls(moment, plans, soc_mwh, HOUR_S, is_stated=False))
        end_mwh = _followed_mwh(moment, plans, soc_mwh, moment.now_s, plans[-1].end_s)
        floor_mwh, ceiling_mwh = moment.conditions.ready_band_mwh(plans[-1].end_s)
        has_cause = lacking_mwh > 0 or not floor_mwh <= end_mwh <= ceiling_mwh
        case = "at once"
    else:
        cells = moment.conditions.cells(moment.now_s, moment.now_s + 96 * HOUR_S, HOUR_S)
        has_cause, case = any(any(cell.limits.held_mwh) for cell in cells), "by a later review"
    require(has_cause, 7, "a report within the tolerance was taken, though no block needed it")
    moment.count(3, f"a report within the tolerance was taken for a block, {case}")


def _unstated_shortfalls(moment, plans, soc_mwh, step_s, is_stated=True):
    """Yield what blocks lack beyond the stated shortfall, and when, if the plans run from here."""
    settings, edges_s = moment.settings, [at_s for plan in plans for at_s in plan.edges_s]
    yield 0.0, moment.now_s
    for cell in moment.conditions.cells(moment.now_s, plans[-1].end_s, step_s, edges_s):
        end_mwh = _followed_mwh(moment, plans, soc_mwh, cell.start_s, cell.end_s)
        floor_mwh, headroom_mwh = cell.limits.held_mwh
        step = (plans[0] if cell.start_s < plans[0].end_s else plans[1]).at(cell.start_s)
        stated_mwh = step.row["shortfall_mwh"] if is_stated else 0.0
        if floor_mwh:
            yield (
                settings.min_soc_mwh + floor_mwh - min(soc_mwh, end_mwh) - stated_mwh,
                cell.start_s,
            )
        if headroom_mwh:
            highest_mwh = max(soc_mwh, end_mwh)
            yield highest_mwh + headroom_mwh - settings.capacity_mwh - stated_mwh, cell.start_s
        soc_mwh = end_mwh


def _followed_mwh(moment, plans, soc_mwh, start_s, end_s):
    for step in (step for plan in plans for step in plan.within(start_s, end_s)):
        soc_mwh = moment.settings.guarded_mwh(
            soc_mwh, step.power_mw, step.seconds_in(start_s, end_s)
        )
    return soc_mwh
