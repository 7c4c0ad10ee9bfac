"""What the rules ask of offers and awards. As blocks, awards come under `rules.py` too."""

import csv
import math
from dataclasses import replace
from itertools import pairwise, product

import numpy as np

from crosstide.model.events import Outage
from tests.life.awards import Award, amounts_of, pro_rata_mw, stated_awards
from tests.life.judge import CLOSE_EUR, CLOSE_MW, CLOSE_MWH, OWN_STATE, require, when
from tests.life.limits import Conditions, touches
from tests.life.oracle import ANY_FLAWS, Flaws, Start, least_flaws
from tests.life.world import HOUR_S, QUARTER_S, RESERVES, at_hour_s, day_span_s, local

# The metrics cost as much as a solve, so they are read after this share of the calls.
METRICS_SHARE = 0.15


def check_reserves(moment):
    _an_offer_follows(moment)
    for _, offer in moment.changed("offers"):
        rule = 9 if moment.now_s < moment.judge.latest_s else 5
        require(not moment.is_offer_closed(offer.day), rule, f"{offer} came after its gate")
        _has_its_rungs_in_its_csv(moment, offer)
    _all_hold_what_was_awarded(moment)
    _holds_what_can_be_had(moment)
    _pay_adds_up(moment)
    # A report within the tolerance starts no review.
    if moment.live_plans and not moment.follows("noise"):
        _risks_are_stated(moment)


# Rule 4


def _an_offer_follows(moment):
    settings, offer = moment.settings, moment.offers.get(moment.tomorrow)
    if moment.is_offer_closed(moment.tomorrow):
        if offer and moment.follows("step back") and moment.now_s < offer.gate_s:
            moment.count(9, "an offer's closed gate stayed closed")
        return
    require(offer or not (settings.reserves and moment.follows("tick")), 4, "there is no offer")
    if offer is None:
        return
    start = moment.start_of(offer.day)
    is_chained = abs(offer.document["start_soc_mwh"] - start.soc_mwh) <= CLOSE_MWH
    require(is_chained, 4, f"{offer} does not start from the {start} that today leaves")
    require(offer.gate_s == settings.offer_gate_s(offer.day), 4, f"{offer} has another gate")
    offered, most = moment.awards[offer.day], _most_awards(settings, offer.day)
    is_same = [each[:5] for each in offered] == [each[:5] for each in most]
    require(is_same, 4, f"{offer} has the blocks {offered}, under {settings.reserves}")
    if not (moment.changed("offers") or moment.follows(*OWN_STATE)):
        return
    for ladder in offer.document["ladders"]:
        _is_a_ladder(next(r for r in settings.reserves if r.name == ladder["reserve"]), ladder)
    site_at = moment.conditions_of(offer).connection_at
    can_deliver = _can_deliver(moment, offer.day, offered, site_at)
    conditions, _ = _holding(moment, offered, site_at)
    for award in (each for each in offered if each.power_mw and settings.site):
        needs = amounts_of(settings, award, award.power_mw)
        for limits in map(conditions.limits_of_hour, range(award.start_s, award.end_s, HOUR_S)):
            sides = zip(needs[:2], limits.held[:2], limits.connection.room_mw, strict=True)
            has_room = all(held <= room + CLOSE_MW for is_used, held, room in sides if is_used)
            require(has_room, 4, f"{offer} counts on making room for {award} at {limits}")
    require(can_deliver, 4, f"{offer} cannot be delivered in full from {start}: {offered}")
    if offered == most:
        moment.count(4, "an offer followed, with " + ("all it may" if most else "no reserves left"))
        return
    is_timid = moment.judge.has_fetched and _is_easily_delivered(moment, offer.day, most, site_at)
    require(not is_timid, 4, f"{offer} has {offered}, though the most could be delivered")
    moment.count(4, "an offer followed, and shrank to what can be delivered")


def _most_awards(settings, day):
    return [
        Award(each.name, *span_s, each.direction, each.sustain_minutes, each.max_mw)
        for each in settings.reserves
        for span_s in pairwise(
            [*(at_hour_s(day, h) for h in range(0, 24, each.block_hours)), day_span_s(day)[1]]
        )
    ]


def _is_a_ladder(reserve, ladder):
    prices = [0, *(rung["price_eur_per_mw_h"] for rung in ladder["rungs"])]
    volumes_mw = [rung["volume_mw"] for rung in ladder["rungs"]]
    is_sound = all(a < b for a, b in pairwise(prices)) and sum(volumes_mw) <= reserve.max_mw
    is_sound &= all(each > 0 and each % reserve.lot_mw == 0 for each in volumes_mw)
    require(is_sound, 4, f"{ladder} is no ladder for {reserve}")


def _can_deliver(moment, day, awards, site_at):
    """Whether any plan for that day, from the charge that today leaves, holds these awards."""
    return _can_hold(moment, day, *_holding(moment, awards, site_at))


def _can_hold(moment, day, conditions, blocks):
    cells, at_most = conditions.cells(*day_span_s(day), QUARTER_S), []
    for cell in cells:
        is_held = any(touches(each, cell.start_s, cell.end_s) for each in blocks)
        is_due = is_held or any(each.start_s == cell.end_s for each in blocks)
        at_most.append(Flaws(math.inf, CLOSE_MWH if is_due else math.inf, math.inf))
    return _has_plan(moment, conditions, blocks, cells, at_most)


def _only_a_block_gives_way(moment, day, awards, site_at):
    """Whether the awards can be held, and leave no way to reach the blocks of the other side.

    A floor takes nothing from a downward award until the charge rises towards it. Likewise,
    headroom takes nothing from an upward one.
    """
    directions = {each.direction for each in awards if each.power_mw}
    if directions not in ({"up"}, {"down"}):
        return False
    other = "floor_mwh" if directions == {"down"} else "headroom_mwh"
    eased, blocks = _holding(moment, awards, site_at)
    eased.events = [
        e if isinstance(e, Outage) else replace(e, blocked=e.blocked.model_copy(update={other: 0}))
        for e in eased.events
    ]
    if other == "floor_mwh":
        eased.settings = replace(eased.settings, standing_floor_mwh=0.0)
    real, _ = _holding(moment, awards, site_at)
    cells = real.cells(*day_span_s(day), QUARTER_S)
    least = least_flaws(moment.settings, cells, moment.start_of(day), Flaws(shortfall=1))
    is_out_of_reach = any(each.shortfall > CLOSE_MWH for each in least)
    return is_out_of_reach and _can_hold(moment, day, eased, blocks)


def _is_easily_delivered(moment, day, awards, site_at):
    """Whether hourly steps hold these awards and all other blocks, with no help from the site.

    The battery never has to make room, and counts on no generation for room to charge.
    """

    def without_sun(at_s):
        site = site_at(at_s)
        return site and site._replace(import_mw=site.import_mw - site.generation_mw)

    (start_s, end_s), (conditions, blocks) = day_span_s(day), _holding(moment, awards, without_sun)
    later_s = (48 if moment.settings.site else 6) * HOUR_S
    cells = conditions.cells(start_s, end_s + later_s, HOUR_S)
    if any(cell.limits.needed_mw(*cell.limits.held[:2]) for cell in cells):
        return False
    return _has_plan(moment, conditions, blocks, cells, [Flaws()] * len(cells))


def _holding(moment, awards, site_at):
    blocks = [each.as_block(moment.settings) for each in awards if each.power_mw]
    return Conditions(moment.settings, [*moment.life.events.values(), *blocks], site_at), blocks


def _has_plan(moment, conditions, blocks, cells, at_most):
    settings, start = moment.settings, moment.start_of(local(cells[0].start_s).date())
    for cell, most in zip(cells, at_most, strict=True):
        held = (each.blocked for each in blocks if touches(each, cell.start_s, cell.end_s))
        if any(_lacks_rating(settings, cell.limits, each) for each in held):
            return False
        most_mwh = settings.capacity_mwh - cell.limits.held.headroom_mwh
        if most.shortfall < ANY_FLAWS.shortfall and cell.ceiling_mwh > most_mwh:
            return False
    is_due = any(each.start_s == cells[0].start_s for each in blocks)
    if is_due and _lacking_mwh(settings, cells[0].limits, start.soc_mwh) > CLOSE_MWH:
        return False
    weights = Flaws(shortfall=1)
    return least_flaws(settings, cells, Start(start.soc_mwh), weights, at_most) is not None


def _lacks_rating(settings, limits, award):
    """Whether the blocks take more capacity, or power in the award's way, than there is."""
    if sum(limits.held_mwh) > settings.capacity_mwh - settings.min_soc_mwh + CLOSE_MWH:
        return True
    sides = zip((award.charge_mw, award.discharge_mw), limits.held, limits.ratings_mw, strict=False)
    return any(is_used and held_mw > rating_mw + CLOSE_MW for is_used, held_mw, rating_mw in sides)


def _lacking_mwh(settings, limits, soc_mwh):
    above_mwh = max(soc_mwh - settings.min_soc_mwh, 0)
    free_mwh = max(settings.capacity_mwh - soc_mwh, 0)
    return max(limits.held.floor_mwh - above_mwh, limits.held.headroom_mwh - free_mwh)


# Rules 5 and 7


def _has_its_rungs_in_its_csv(moment, offer):
    stored = moment.store.documents.get(offer.day, kind="offers")
    require(stored == offer.document, 7, f"{offer} differs between its file and the store")
    text = (moment.life.data_dir / f"offers/{offer.day}.csv").read_text()
    found = [(row["start"], float(row["volume_mw"])) for row in csv.DictReader(text.splitlines())]
    ladders = offer.document["ladders"]
    wanted = [(each["start"], rung["volume_mw"]) for each in ladders for rung in each["rungs"]]
    require(found == wanted, 7, f"{offer} differs between its JSON and its CSV")


def _held_mw(amounts_mw):
    return {name: power_mw for name, power_mw in amounts_mw.items() if power_mw}


def _all_hold_what_was_awarded(moment):
    for published in filter(None, (*moment.live_plans, moment.open_sheet)):
        for step in published.after(moment.now_s):
            awards = moment.awards_at(published.day, step.start_s)
            found = _held_mw({name: step.row.get(f"{name}_reserve_mw") for name in RESERVES})
            wanted = _held_mw({name: each.power_mw for name, each in awards.items()})
            where = f"{published}, at {local(step.start_s):%T},"
            require(found == wanted, 5, f"{where} holds {found}, and not {awards}")
            # A running step or product keeps the price that it began with.
            for name in wanted if step.start_s >= moment.next_hour_s else ():
                price = step.row[f"{name}_reserve_price_eur_per_mw_h"]
                is_right = _is_same_price(price, awards[name].price_eur_per_mw_h)
                require(is_right, 5, f"{where} is paid {price} for {awards[name]}")
    for plan in moment.live_plans:
        _states_its_awards(moment, plan)
    if moment.open_sheet and any(each.power_mw for each in moment.awards.get(moment.tomorrow, ())):
        moment.count(4, "a sheet held what was offered or awarded")


def _is_same_price(one, other):
    return one == other or (None not in (one, other) and abs(one - other) < 1e-5)


def _states_its_awards(moment, plan):
    # Once the last step or product has begun, only a cut of it revises the plan.
    if plan.day not in moment.offers or plan.end_s - HOUR_S <= moment.now_s:
        return
    awards, stated = moment.awards[plan.day], stated_awards(moment.offers[plan.day], plan)
    require(stated == awards, 5, f"{plan} states {stated}, and not {awards}")
    is_assumed = any(each.origin == "assumed" and each.power_mw for each in awards)
    require(is_assumed == ("award_assumed" in plan.codes), 7, f"{plan} warns of {plan.codes}")
    for origin in {each.origin for each in awards if each.power_mw}:
        moment.count(5, f"a plan held an award that was {origin}")
    if {each.reserve for each in awards} - {each.name for each in moment.settings.reserves}:
        moment.count(5, "an award outlasted the settings of its reserve")


def _pay_adds_up(moment):
    for old, new in moment.changed("plan"):
        total_eur = 0.0
        for name in RESERVES:
            key = f"{name}_reserve_revenue_eur"
            for span_s in moment.fixed_spans_s:
                was, now = (each.earned_eur(key, *span_s) for each in (old or new, new))
                require(abs(was - now) <= CLOSE_EUR, 5, f"{new} turns {was} of {key} into {now}")
            if old and was:
                moment.count(5, "a revision kept the pay that was earned")
            found = new.document.get("reserves", {}).get(name, {}).get("revenue_eur", 0)
            wanted = sum(step.pay_eur(name) for step in new.steps)
            require(abs(found - wanted) <= CLOSE_EUR, 7, f"{new} pays {found}, and not {wanted}")
            total_eur += wanted
        found = new.document.get("reserve_revenue_eur", 0)
        require(abs(found - total_eur) <= CLOSE_EUR, 7, f"{new} pays {found}, not {total_eur}")


# Rules 10 and 12


def _holds_what_can_be_had(moment):
    """Each coming step holds no more of an award than there is room for, and no less."""
    if plan := moment.plans.get(moment.today):
        step, found = plan.at(moment.now_s), moment.setpoint.get("reserves_mw", {})
        is_same = all(abs(found.get(name, 0) - step.held_mw(name)) <= CLOSE_MW for name in RESERVES)
        require(is_same, 10, f"{moment.setpoint} does not ask for what is held in {step.row}")
        for name in filter(step.awarded_mw, RESERVES):
            is_whole = step.held_mw(name) == step.awarded_mw(name)
            moment.count(
                10, "the setpoint held " + ("an award" if is_whole else "what was left of one")
            )
    for plan in moment.live_plans if moment.has_news else ():
        for step, charges_mwh in moment.charges_by_step(plan):
            fault = _reserve_fault(moment, plan, step, charges_mwh)
            rule = 10 if step.start_s <= moment.now_s else 12
            require(not fault, rule, f"{plan}, in the step from {when(step.start_s)}, {fault}")
    for old, new in moment.changed("plan"):
        idle = () if old or moment.follows("restore") else new.within(0, moment.now_s)
        for step, name in product(idle, RESERVES):
            is_unpaid = step.end_s > moment.now_s or abs(step.held_mw(name)) <= CLOSE_MW
            require(is_unpaid, 12, f"{new} holds a reserve before it was made: {step.row}")


def misstates_reserves(moment, plan):
    """Whether this plan's running step is wrong about what it can hold, as things stand now."""
    step, soc_mwh = plan.at(moment.now_s), moment.life.battery.soc_mwh
    end_mwh = soc_mwh + moment.settings.stored_mwh(step.power_mw, step.end_s - moment.now_s)
    awards = moment.awards_at(plan.day, moment.now_s).values()
    if not any(each.power_mw for each in awards):
        return False
    # The daemon may judge by the whole hour.
    spare = (
        moment.without_awards()
        .limits_of_hour(moment.now_s)
        .spare(moment.settings, step.power_mw, (soc_mwh, end_mwh), step.asked_mw)
    )
    held_mw = pro_rata_mw(moment.settings, awards, spare)
    return any(
        min(held_mw[each.reserve], step.held_mw(each.reserve)) < each.power_mw - 1e-6
        for each in awards
    )


def _reserve_fault(moment, plan, step, charges_mwh):
    settings, awards = moment.settings, moment.awards_at(plan.day, step.start_s).values()
    if not any(each.power_mw for each in awards):
        return None
    state = settings, step.power_mw, charges_mwh, step.asked_mw
    held = [amounts_of(settings, each, step.held_mw(each.reserve)) for each in awards]
    totals = [sum(each) for each in zip(*held, strict=True)]
    span_s, unpaid = (max(step.start_s, moment.now_s), step.end_s), moment.without_awards()
    windows_s = (at_s for each in unpaid.events for at_s in (each.start_s, each.end_s or 0))
    for part_s in pairwise(sorted({*span_s, *(s for s in windows_s if span_s[0] < s < span_s[1])})):
        ends_mwh = np.interp(part_s, span_s, charges_mwh).tolist()
        spare = unpaid.limits(*part_s).spare(settings, step.power_mw, ends_mwh, step.asked_mw)
        if any(total > max(left, 0) + CLOSE_MWH for total, left in zip(totals, spare, strict=True)):
            return f"holds {totals} where there is only {spare}: {step.row}"
    if step.start_s < moment.now_s or all(step.held_mw(a.reserve) == a.power_mw for a in awards):
        return None
    # A step may count all that touches its hour, and the time before the day's first plan.
    idle = Outage(start_s=0, end_s=moment.judge.first_planned[plan.day][0])
    spare = moment.without_awards(idle).limits_of_hour(step.start_s).spare(*state)
    for name, least_mw in pro_rata_mw(settings, awards, spare).items():
        if step.held_mw(name) < least_mw - 10 * CLOSE_MW:
            return f"could hold {least_mw:.3f} MW of {name}: {step.row}"
    moment.count_once(12, "a step stated the part of an award that it could not hold")
    return None


# Rule 3


def _risks_are_stated(moment):
    days = [day for day in (moment.today, moment.tomorrow) if moment.is_offer_closed(day)]
    days = [day for day in days if moment.awards.get(day)]
    if not (days and moment.has_news):
        return
    metrics = moment.metrics if moment.is_sampled(METRICS_SHARE) else {}
    for day in days:
        label, plan = "today" if day == moment.today else "tomorrow", moment.plans.get(day)
        told = (
            {"the plan": "reserve_at_risk" in plan.codes}
            if plan and plan.day > moment.today
            else {}
        )
        if metrics:
            told["the metric"] = metrics[f'reserve_at_risk_mw{{day="{label}"}}'] > 0
        if moment.reply:
            told["the reply"] = any(f"awarded for {day}" in w for w in moment.reply["warnings"])
        if not told:
            continue
        is_told = any(told.values())
        require(is_told == all(told.values()), 7, f"on a risk to the awards of {day}: {told}")
        if plan:
            is_at_risk, is_safe = _is_lacking(moment, plan), not _may_be_lacking(moment, plan)
            is_stated = not is_told or "reserve_at_risk" in plan.codes
            require(is_stated, 3, f"{plan} does not warn of a risk, though: {told}")
        else:
            terms = moment, day, moment.awards[day], moment.conditions.connection_at
            is_at_risk = not _can_deliver(*terms)
            is_safe = not is_at_risk and moment.judge.has_fetched and _is_easily_delivered(*terms)
            if is_at_risk and not is_told and _only_a_block_gives_way(*terms):
                warnings = moment.reply["warnings"] if moment.reply else None
                is_stated = warnings is None or any(f"a block on {day}" in w for w in warnings)
                require(is_stated, 3, f"a block or an award for {day} fails unannounced")
                moment.count(3, "a block gave way to an award, before their day had a plan")
                continue
        require(is_told or not is_at_risk, 3, f"an award for {day} fails unannounced")
        require(not (is_told and is_safe), 3, f"{day} can deliver, and yet: {told}")
        if is_at_risk or is_safe:
            case = "an award at risk was stated" if is_at_risk else "awards were met"
            moment.count(3, case + ", before their day had a plan" * (plan is None))
    ended = [s for plan in moment.plans.values() for s in plan.steps if s.end_s <= moment.now_s]
    for name in RESERVES if metrics else ():
        found = metrics.get(f'reserve_revenue_eur{{reserve="{name}"}}', 0)
        wanted = sum(step.pay_eur(name) for step in ended)
        require(abs(found - wanted) <= CLOSE_EUR, 7, f"the metrics pay {found}, and not {wanted}")


def _is_lacking(moment, plan):
    """Whether a coming step says that it cannot hold all of an award, which rule 12 checks."""
    steps = product(plan.after(moment.now_s), RESERVES)
    return any(step.held_mw(name) < step.awarded_mw(name) - 10 * CLOSE_MW for step, name in steps)


def _may_be_lacking(moment, plan):
    """Whether a coming step with an award states any lack of power or charge, however small."""
    return any(
        step.held_mw(name) < step.awarded_mw(name)
        or step.row["shortfall_mwh"]
        or plan.envelope_at(step.start_s)["blocked_unavailable_mw"]
        for step, name in product(plan.after(moment.now_s), RESERVES)
        if step.awarded_mw(name)
    )
