"""What rules 1, 3, 7 and 10 ask of a plan at a site."""

from tests.life.judge import CLOSE_EUR, CLOSE_MW, CLOSE_MWH, OWN_STATE, require, when
from tests.life.world import HOME


def check_site(moment):
    for published in filter(None, (*moment.live_plans, moment.open_sheet)):
        is_new = any(
            published is new for kind in ("plan", "bids") for _, new in moment.changed(kind)
        )
        is_known = moment.has_site_of(published.day) and not moment.judge.is_site_stale
        if is_known and (is_new or moment.follows(*OWN_STATE)):
            _is_planned_on_the_site(moment, published)
    for plan in moment.live_plans if moment.has_news else ():
        for step in plan.after(moment.now_s):
            fault = connection_fault(moment, plan, step)
            require(not fault, 1, f"{plan}, in the step from {when(step.start_s)}, {fault}")
    if plan := moment.plans.get(moment.today):
        row, setpoint = plan.at(moment.now_s).row, moment.setpoint
        is_same = all(
            setpoint.get(key) == row.get(key) for key in ("site_mw", "site_generation_mw")
        )
        require(is_same, 7, f"{setpoint} does not give the site's part of {row}")


def connection_fault(moment, plan, step):
    """How the step passes a limit or takes blocked power's room without saying so; or None."""
    envelope = plan.envelope_at(step.start_s)
    for limits in moment.limits_within(plan, step):
        if not (site := limits.connection):
            return None
        flow_mw = site.flow_mw(step.power_mw, step.asked_mw)
        excess_mw, stated_mw = site.excess_mw(flow_mw), step.row.get("site_excess_mw") or 0
        if excess_mw > CLOSE_MW + (stated_mw if "site_limit" in plan.codes else 0):
            return f"is {excess_mw:.3f} MW beyond a limit of {site}, and states {stated_mw}"
        lacking_mw = _lacking_room_mw(limits, flow_mw)
        if lacking_mw > envelope["blocked_unavailable_mw"] + CLOSE_MW:
            return f"lacks {lacking_mw:.3f} MW of room at {site}, and states {envelope}"
        if step.start_s < moment.now_s:
            continue  # new values need not cut a step that only states too much
        best_mw = site.best_flow_mw(step.power_mw, 0.0, site.free_range_mw())
        if excess_mw > site.excess_mw(best_mw) + CLOSE_MW:
            return f"passes a limit of {site} that other generation would keep: {step.row}"
    return None


def _lacking_room_mw(limits, flow_mw):
    site, held = limits.connection, limits.held
    in_mw, out_mw = max(site.import_mw + flow_mw, 0), max(site.export_mw - flow_mw, 0)
    return max(held.charge_mw - in_mw, held.discharge_mw - out_mw, 0)


def _is_planned_on_the_site(moment, published):
    """From the next hour on, each step has the site's known values and the best generation."""
    conditions = moment.conditions_of(published)
    for step in (each for each in published.steps if each.start_s >= moment.next_hour_s):
        limits, where = conditions.limits_of_hour(step.start_s), f"{published} has {step.row}"
        site = limits.connection
        found_mw, wanted_mw = step.site_powers_mw or (-1, -1), (site.load_mw, site.generation_mw)
        is_same = all(abs(a - b) <= CLOSE_MW for a, b in zip(found_mw, wanted_mw, strict=True))
        require(is_same, 7, f"{where}, and not the load and generation of {site}")
        flow_mw = site.flow_mw(step.power_mw, step.asked_mw)
        require(
            abs(step.row["site_mw"] - flow_mw) <= CLOSE_MW, 7, f"{where}: the flow is {flow_mw}"
        )
        if (price := step.row.get(f"{HOME}_price_eur_per_mwh")) is not None:
            best_mw = site.best_flow_mw(step.power_mw, price, limits.free_range_mw)
            found, best = (
                site.cash_eur_per_h(step.power_mw, mw, price) for mw in (flow_mw, best_mw)
            )
            require(found >= best - CLOSE_EUR, 2, f"{where}, where a flow of {best_mw} earns more")
        if step.row["site_curtailed_mw"] > CLOSE_MW:
            moment.count_once(1, "generation was curtailed")


def the_connection_is_kept(moment, outlook):
    """No plan passes the limits by less, or leaves blocked power more room at no other cost."""
    if moment.life.battery.soc_mwh < moment.settings.min_soc_mwh - CLOSE_MWH:
        return  # the oracle would spend charge below the minimum, which a real battery does not
    for plan in moment.live_plans:
        if (found_mwh := outlook.total_mwh("excess", plan.start_s, plan.end_s)) > CLOSE_MWH:
            least_mwh = outlook.least_excess_mwh(plan)
            message = f"{plan} passes the connection's limit by {found_mwh:.3f} MWh"
            require(found_mwh <= least_mwh + CLOSE_MWH, 1, f"{message}, and not by {least_mwh:.3f}")
            moment.count(1, "a connection's limit was passed by the least, and that was stated")
    cases = {
        "excess": (1, "forced_mw", "the battery kept the connection within its limit"),
        "lacking_room": (3, "for_room_mw", "the battery made room for blocked power"),
    }
    for kind, (rule, need, case) in cases.items():
        if (found_mwh := outlook.total_mwh(kind)) > CLOSE_MWH:
            least_mwh = outlook.least_total_mwh(kind)
            message = f"the plans' {kind} is {found_mwh:.3f} MWh, where {least_mwh:.3f} is possible"
            require(found_mwh <= least_mwh + 4 * CLOSE_MWH, rule, message)
            moment.count(rule, f"{case}, as far as it could")
        elif any(getattr(cell.limits, need) for cell in outlook.cells):
            moment.count(rule, case)
