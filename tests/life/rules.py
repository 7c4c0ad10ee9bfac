"""The rules of the live daemon, as they must hold after every call to it.

Sites, reserves, the tolerance and money have modules of their own. Refusals and wrong clocks are
judged where they happen, in `life.py`.
"""

import csv
import math
import random
from collections import Counter
from itertools import pairwise, product

from crosstide.model.events import Outage
from crosstide.service.web.page.view import overview
from tests.life.comparison import Outlook, RestOfDay, RestOfDelivery, lacking_mw, link_room_mw
from tests.life.judge import CLOSE_EUR, CLOSE_MW, CLOSE_MWH, OWN_STATE, Cause, require, when
from tests.life.limits import touches
from tests.life.money_rules import (
    bought_rent_eur,
    check_settlements,
    downtime_is_marked,
    is_valued_on_its_terms,
    market_terms,
    rent_is_due_at_rest,
)
from tests.life.published import FOLDERS, Published, with_blocks
from tests.life.reserve_rules import check_reserves, misstates_reserves
from tests.life.site_rules import check_site, connection_fault, the_connection_is_kept
from tests.life.tolerance import check_tolerance
from tests.life.world import (
    ABROAD,
    HOME,
    HOUR_S,
    ONE_DAY,
    QUARTER_S,
    RESERVES,
    at_hour_s,
    local,
    parse_s,
)

# The page and the metrics cost as much as a solve, so they are read after a share of the calls.
SCREENED_SHARE, SCREENED_SHARE_OF_REPORTS = 0.08, 0.35
_MAY_EASE = ("withdrawal", "reload", "restore", "step back", "award", "site", "rest")


def check_all(moment):
    _remember_terms_and_prices(moment)
    revisions_are_used_once(moment)
    nothing_declared_lapses(moment)
    the_clock_may_jump(moment)
    downtime_is_marked(moment)
    if moment.markets.has_reserves:
        check_reserves(moment)
    safety_comes_first(moment)
    if moment.settings.site:
        check_site(moment)
    there_is_one_truth(moment)
    a_sheet_follows(moment)
    a_promise_keeps_its_terms(moment)
    check_tolerance(moment)
    blocks_are_met(moment)
    only_the_past_is_fixed(moment)


def check_after_failure(moment):
    """The reply has owned that no solve succeeded. The setpoint must be safe all the same."""
    revisions_are_used_once(moment)
    nothing_declared_lapses(moment)
    if plan := moment.plans.get(moment.today):
        fault = _broken_limit(moment, plan, plan.at(moment.now_s))
        require(not fault, 1, f"with no solver, {plan} {fault}")
        if old := moment.before["plan"].get(plan.day):
            _keeps_the_past(moment, old, plan)
    moment.count(4, "a reply said that solving had failed, and the setpoint was safe")


def _remember_terms_and_prices(moment):
    if moment.open_sheet:
        judge, day, terms = moment.judge, moment.tomorrow, moment.settings
        if day not in judge.bound_abroad:
            judge.last_abroad[day] = moment.open_sheet, terms
        elif day in judge.last_abroad:
            terms = terms.with_link_terms_of(judge.last_abroad[day][1])
        judge.terms[day] = terms
    if moment.follows("tick"):
        for day in {moment.today, moment.tomorrow, *moment.sheets}:
            markets = moment.settings.markets if day >= moment.today else (HOME, ABROAD)
            known = (m for m in markets if _has_cleared(moment, day, m))
            moment.judge.seen_prices |= {(day, market) for market in known}


def _has_cleared(moment, day, market):
    """Whether the day's prices are out, and for a market abroad its rents too."""
    at_s, terms = at_hour_s(day), moment.terms_of(day)
    has_rents = market == HOME or None not in terms.rents_eur_per_mwh(moment.markets, at_s)
    return has_rents and moment.markets.price_eur_per_mwh(market, at_s) is not None


# Rule 1


def safety_comes_first(moment):
    """By the time that a call returns, all that is still to come keeps to every hard limit."""
    for plan in moment.live_plans:
        _keeps_to_hard_limits(moment, plan, rule=1)
    old, new = moment.before["plan"].get(moment.today), moment.plans.get(moment.today)
    if not (old and new and moment.follows(*OWN_STATE)):
        return
    if _broken_limit(moment, old, old.at(moment.now_s)):
        moment.count(1, "a running step that broke a new limit was stopped")
    for revision in range(old.revision + 1, new.revision):
        passing = Published(moment.store.documents.get(moment.today, revision))
        is_same = _same_powers(old.at(moment.now_s), passing.at(moment.now_s))
        if passing.steps == old.steps or (is_same and moment.rests):
            continue  # it only restates the past, and the next one follows in the same review
        fault = _broken_limit(moment, passing, passing.at(moment.now_s))
        require(not fault, 1, f"{passing}, on the way to the next, {fault}")
        moment.count(1, "a stopgap was safe")


def _keeps_to_hard_limits(moment, published, rule):
    settings, start = moment.settings, moment.start_of(published.day)
    soc_mwh, drawn_mwh = start.soc_mwh, start.drawn_mwh
    for step in published.after(moment.now_s):
        where = f"{published}, in the step from {when(step.start_s)},"
        fault = _broken_limit(moment, published, step)
        require(not fault, rule, f"{where} {fault}")
        moved_mwh = settings.stored_mwh(step.power_mw, step.seconds_in(moment.now_s, step.end_s))
        lowest_mwh = min(settings.min_soc_mwh, soc_mwh) - CLOSE_MWH
        soc_mwh, drawn_mwh = soc_mwh + moved_mwh, drawn_mwh + max(-moved_mwh, 0)
        is_inside = lowest_mwh <= soc_mwh <= settings.capacity_mwh + CLOSE_MWH
        require(is_inside, rule, f"{where} takes the battery to {soc_mwh} MWh")
    most_mwh = max(settings.most_drawn_mwh, start.drawn_mwh)
    require(drawn_mwh <= most_mwh + CLOSE_MWH, rule, f"{published} draws {drawn_mwh} > {most_mwh}")


def _broken_limit(moment, published, step):
    """Which hard limit the rest of the step breaks, or None."""
    from_s, terms = max(step.start_s, moment.now_s), moment.terms_of(published.day)
    abroad_mw = step.market_mw(ABROAD)
    if abs(abroad_mw) > CLOSE_MW and ABROAD not in terms.markets:
        return f"trades {abroad_mw} MW in a market that was taken out"
    for limits in moment.limits_within(published, step):
        if not -limits.charge_mw - CLOSE_MW <= step.power_mw <= limits.discharge_mw + CLOSE_MW:
            return f"runs at {step.power_mw} MW under {limits}"
        # Bids hold their capacity on the link, and only an outage takes it.
        room_mw = limits.link_mw, limits.link_mw
        if abroad_mw and published.day not in moment.sheets:
            room_mw = link_room_mw(moment, terms, from_s, limits.link_mw)
        if not -room_mw[0] - CLOSE_MW <= abroad_mw <= room_mw[1] + CLOSE_MW:
            return f"puts {abroad_mw} MW on a link with room for {room_mw}"
    return None


# Rule 2


def only_the_past_is_fixed(moment):
    for old, new in moment.changed("plan"):
        if old:
            _keeps_the_past(moment, old, new)
    if moment.follows("tick"):
        _has_the_plans_that_are_due(moment)
    for plan in moment.live_plans:
        old = moment.before["plan"].get(plan.day)
        if old and plan.start_s < moment.now_s:
            _cuts_only_with_cause(moment, old, plan)
        _keeps_products_flat(moment, plan)
        if old is not plan or moment.follows(*OWN_STATE):
            _is_as_good_as_a_fresh_solve(moment, plan)
        if old and old is not plan:
            _remember_what_was_forced(moment, old, plan)
    _forget_what_was_undone(moment)


def _keeps_the_past(moment, old, new):
    if rests := [each for each in moment.rests if each.start_s < old.end_s]:
        _rewrites_only_the_rest(moment, old, new, *rests)
        return
    ended = [step for step in old.steps if step.end_s <= moment.now_s]
    require(new.steps[: len(ended)] == ended, 2, f"{new} changed steps that had ended")
    if old.start_s < moment.now_s < old.end_s:
        was, now = old.at(moment.now_s - 1), new.at(moment.now_s - 1)
        is_same = was.start_s == now.start_s and _same_powers(was, now)
        require(is_same, 2, f"{new} rewrote what had run: {was.row} became {now.row}")
        moment.count(2, "a revision kept the past")


def _rewrites_only_the_rest(moment, old, new, rest):
    """The span that the battery is said to have rested in is idle and unpaid.

    What came before it is unchanged, and what came after it ran from the charge that it left.
    """
    for at_s in sorted({*old.edges_s, *new.edges_s, *rest}):
        if not old.start_s <= at_s < min(old.end_s, moment.now_s):
            continue
        was, now = old.at(at_s), new.at(at_s)
        if rest.start_s <= at_s < rest.end_s:
            is_idle = not any(map(now.market_mw, (HOME, ABROAD))) and not now.row["wear_cost_eur"]
            is_idle &= all(abs(now.held_mw(name)) <= CLOSE_MW for name in RESERVES)
            require(is_idle, 12, f"{new} still counts {now.row}, though the battery rested")
        elif at_s < rest.start_s:
            require(_same_powers(was, now), 2, f"{new} turns {was.row} into {now.row}")
        else:
            _is_cut_back_as_the_battery_was(moment, new, was, now)
    moment.count(12, "a past outage made its steps idle, and left the others")


def _is_cut_back_as_the_battery_was(moment, plan, was, now):
    """After a rest, a step keeps the share of its trades that the battery had the charge for."""
    parts = moment.life.battery.within(now.start_s, min(now.end_s, moment.now_s))
    hours = sum(each.end_s - each.start_s for each in parts) / HOUR_S
    metered_mwh = sum(each.power_mw * (each.end_s - each.start_s) / HOUR_S for each in parts)
    share = metered_mwh / hours / was.power_mw if abs(was.power_mw) > CLOSE_MW else 1.0
    change = f"{plan} turns {was.row} into {now.row}, though {share:.4f} of it could run"
    is_right = all(
        abs(now.market_mw(m) - share * was.market_mw(m)) <= CLOSE_MW for m in (HOME, ABROAD)
    )
    require(is_right, 2, change)

    def earned_eur(step, key):
        return (step.row.get(key) or 0.0) * hours / step.hours

    keys = "wear_cost_eur", f"{HOME}_revenue_eur", f"{ABROAD}_revenue_eur"
    for key in keys:
        wanted_eur = share * earned_eur(was, key)
        if key == keys[-1] and share < 1 - 1e-6:
            wanted_eur -= (1 - share) * bought_rent_eur(moment, plan, now) * hours / now.hours
        require(abs(earned_eur(now, key) - wanted_eur) <= CLOSE_EUR, 5, change)
    # Pay is lost only where the real charge lacked what the blocks and awards need.
    cells = moment.conditions.cells(now.start_s, now.end_s, HOUR_S)
    charges_mwh = [each.soc_mwh(at_s) for each in parts for at_s in (each.start_s, each.end_s)]
    is_short = any(c.shortfall_mwh(mwh) > 1e-5 for c, mwh in product(cells, charges_mwh))
    for name in RESERVES:
        key = f"{name}_reserve_revenue_eur"
        lost_eur = earned_eur(was, key) - earned_eur(now, key)
        require(lost_eur >= -CLOSE_EUR and (is_short or lost_eur <= CLOSE_EUR), 5, change)
        if lost_eur > CLOSE_EUR:
            moment.count(12, "a reserve was unpaid where a rest had left too little charge for it")
    pay_eur = sum(earned_eur(now, f"{name}_reserve_revenue_eur") for name in RESERVES)
    total_eur = pay_eur + sum(earned_eur(now, key) for key in keys[1:])
    require(abs(earned_eur(now, "revenue_eur") - total_eur) <= CLOSE_EUR, 5, change)
    if share < 1 - 1e-6:
        moment.count(12, "a step after a rest was cut back where the battery was full or empty")


def _same_powers(one, other, markets=(HOME, ABROAD)):
    return all(abs(one.market_mw(m) - other.market_mw(m)) <= CLOSE_MW for m in markets)


def _has_the_plans_that_are_due(moment):
    require(moment.today in moment.plans, 2, "there is no plan for today after a tick")
    for day in (moment.today, moment.tomorrow):
        plan, is_bid = moment.plans.get(day), day in moment.sheets
        # A day before one that was bid for is left as the sheet found it.
        may_hold = moment.settings.is_bidding or day + ONE_DAY in moment.sheets
        is_due = moment.is_closed(day) if is_bid else not may_hold
        if is_due and _has_cleared(moment, day, HOME):
            is_priced = plan and plan.document["status"] != "fallback"
            require(is_priced, 2, f"{day} has its prices, and no plan on them")


def _cuts_only_with_cause(moment, old, new):
    now_s, was = moment.now_s, old.at(moment.now_s)
    is_bid = new.day in moment.sheets
    products = () if is_bid else moment.settings.hourly_products
    held = [(at_s, products) for at_s in range(now_s, now_s + -now_s % HOUR_S, QUARTER_S // 3)]
    if was.start_s < now_s:
        held += [(now_s, (HOME, ABROAD)), (was.end_s - 1, (HOME, ABROAD))]
    is_kept = all(_same_powers(old.at(at_s), new.at(at_s), names) for at_s, names in held)
    if not moment.follows(*OWN_STATE):
        require(is_kept, 2, f"market data cut the running step or product in {new}")
        if old is not new and held:
            moment.count(2, "new market data left the running step alone")
    elif is_kept and old is not new and held:
        moment.count(2, "own state left the running step alone")
    elif not is_kept and not _may_cut_for_gain(moment, was):
        rest = _rest_of(moment, new, old)
        is_in_band = rest and not rest.cells[0].shortfall_mwh(rest.start.soc_mwh)
        # A step that misstates the site or a reserve is ended too, so that its rest can be right.
        is_wrong = misstates_reserves(moment, old) or connection_fault(moment, old, was)
        is_needless = is_in_band and not is_wrong and rest.could_keep(old)
        require(not is_needless, 2, f"{new} cut a step that could have gone on: {was.row}")
        moment.count(2, "a cut was needed")


def _may_cut_for_gain(moment, step):
    """Limits may have eased, or own state has had a hand in the step or its product."""
    hour_s = step.start_s - step.start_s % HOUR_S
    is_forced = any(a < hour_s + HOUR_S and hour_s < b for a, b, _ in moment.judge.forced)
    is_forced |= any(hour_s < (event.end_s or 0) <= moment.now_s for event in moment.events)
    return is_forced or moment.follows(*_MAY_EASE)


def _must_be_free(moment, plan):
    """Whether what forced the running step has just been corrected, withdrawn or released."""
    if plan.day in moment.sheets:
        return moment.follows("report", "event", "withdrawal", "reload", "result")
    forcing = {cause for a, b, cause in moment.judge.forced if a <= moment.now_s < b}
    undone = {Cause("event", c.subject) if c.kind == "withdrawal" else c for c in moment.causes}
    return not moment.follows("event") and bool(forcing & undone - {None})


def _remember_what_was_forced(moment, old, new):
    """With no cause where it is not one report's or one event's doing alone."""
    own = [cause for cause in moment.causes if cause.kind in OWN_STATE]
    cause = own[0] if len(moment.causes) == len(own) == 1 else None
    edges_s = {*old.edges_s, *new.edges_s, moment.now_s, new.end_s}
    for start_s, end_s in pairwise(
        sorted(s for s in edges_s if s >= max(moment.now_s, new.start_s))
    ):
        if not _same_powers(old.at(start_s), new.at(start_s)):
            moment.judge.forced = [
                (a, b, None if a < end_s and start_s < b else by)
                for a, b, by in moment.judge.forced
            ]
            if own:
                is_named = cause and cause.kind in ("report", "event")
                moment.judge.forced.append((start_s, end_s, cause if is_named else None))


def _forget_what_was_undone(moment):
    forced = (each for each in moment.judge.forced if each[1] > moment.now_s - HOUR_S)
    is_lost = moment.follows("restore", "step back")
    moment.judge.forced = [(a, b, None if is_lost else cause) for a, b, cause in forced]
    if moment.follows(*_MAY_EASE):
        moment.judge.forced.append((moment.now_s, moment.now_s + 1, None))


def _keeps_products_flat(moment, plan):
    if plan.day in moment.sheets or plan.document["status"] == "fallback":
        return
    has_blocks = moment.settings.standing_floor_mwh or any(
        not isinstance(e, Outage) for e in moment.events
    )
    # Quarter-hours at home may be needed to reach a block, or the minimum.
    may_split = has_blocks or plan.document["shortfall_mwh"] or moment.judge.forced
    names = [m for m in moment.settings.hourly_products if m != HOME or not may_split]
    for one, following in pairwise(plan.after(moment.now_s)):
        if following.start_s % HOUR_S and one.start_s >= moment.now_s + -moment.now_s % HOUR_S:
            is_flat = _same_powers(one, following, names)
            require(is_flat, 2, f"{plan} splits a product at {when(following.start_s)}")


def _rest_of(moment, plan, old=None):
    if plan.document["status"] == "fallback":
        return None
    return (RestOfDelivery if plan.day in moment.sheets else RestOfDay)(moment, plan, old)


def _is_as_good_as_a_fresh_solve(moment, plan):
    rest = _rest_of(moment, plan)
    # Until the next fetch, a restored plan knows no flows and a reloaded one no new levy.
    is_waiting = "restored" in plan.codes or not moment.judge.has_fetched
    if rest is None or (is_waiting and "input_missing" in plan.codes):
        return
    if "time_limit" in plan.codes:
        moment.count(2, "a plan said that its solve had met the time limit")
        return
    # Outside a block, getting back sooner comes before profit.
    cell, soc_mwh = rest.cells[0], rest.start.soc_mwh
    is_short = cell.shortfall_mwh(soc_mwh) and cell.floor_mwh > moment.settings.min_soc_mwh
    is_free = _must_be_free(moment, plan) and not is_short
    if isinstance(rest, RestOfDelivery):
        _delivers_as_nearly_as_it_can(moment, rest, is_free)
        return
    best_eur = rest.most_earned_eur(keeping=None if is_free else plan)
    if best_eur is None:
        return
    how = "cutting the running step" if is_free else "keeping the running step"
    message = f"{plan} earns {rest.profit_eur:.3f} from now; a fresh solve {how}, {best_eur:.3f}"
    require(rest.profit_eur >= best_eur - rest.allowance_eur(best_eur), 2, message)
    moment.count(2, "a plan earned what a fresh one does")
    if is_free and plan.day == moment.today:
        moment.count(2, "a forced step was freed when its cause was undone")
    if rest.keeps_charge_for_later:
        moment.count(3, "a day kept no more for the next than that needs")


def _delivers_as_nearly_as_it_can(moment, rest, is_free):
    """First the least unbid energy, then the least that is dropped, and then the least cost."""
    plan = rest.published
    if rest.deviation_mwh <= CLOSE_MWH:
        moment.count(2, "bids were delivered in full")
        return
    slack_mwh = 0.01 + 2 * moment.settings.mip_gap * rest.deviation_mwh
    if rest.unbid_mwh > CLOSE_MWH and (least_mwh := rest.least_unbid_mwh(plan)) is not None:
        message = f"{plan} trades {rest.unbid_mwh:.3f} MWh unbid, where {least_mwh:.3f} would do"
        require(rest.unbid_mwh <= 1.001 * least_mwh + slack_mwh, 3, message)
    if (least_mwh := rest.least_deviation_mwh(None if is_free else plan)) is not None:
        # The least valuable volume goes first, even where a little more of it must.
        message = f"{plan} deviates by {rest.deviation_mwh:.3f} MWh from now, not {least_mwh:.3f}"
        require(rest.deviation_mwh <= 1.021 * least_mwh + slack_mwh, 3, message)
        moment.count(3, "a deviation was the least")
    if (best_eur := rest.most_earned_eur(plan)) is not None:
        message = f"{plan} earns {rest.profit_eur:.2f}; with the same deviation, {best_eur:.2f}"
        require(rest.profit_eur >= best_eur - rest.allowance_eur(best_eur), 3, message)
        moment.count(
            3, "a deviation was the cheapest" + ", with unbid trades" * (rest.unbid_mwh > 1)
        )


# Rule 3


def blocks_are_met(moment):
    """No other plan is nearer to the band at one time without being further at another."""
    quarter_s = moment.now_s - moment.now_s % QUARTER_S
    # What has just run out may or may not still hold for the rest of its quarter-hour.
    has_run_out = any(quarter_s < (event.end_s or 0) <= moment.now_s for event in moment.events)
    if has_run_out or not (moment.has_news and moment.live_plans):
        return
    outlook = Outlook(moment)
    if moment.settings.site:
        the_connection_is_kept(moment, outlook)
    mode = "bids" if moment.binding_sheet(moment.today) else "no bids"
    mode += " and a cycle cap" * (moment.settings.max_cycles is not None)
    if max(each.shortfall for each in outlook.flaws) <= CLOSE_MWH:
        if outlook.has_blocks:
            moment.count(3, f"blocks were met, with {mode}")
        return
    for miss in outlook.misses():
        if miss.is_judged and miss.planned_mwh > CLOSE_MWH:
            at_s = miss.cell.end_s
            short = f"with {mode}, the battery is {miss.planned_mwh:.3f} MWh short at {when(at_s)}"
            is_least = miss.planned_mwh <= miss.least_mwh + 4 * CLOSE_MWH
            require(is_least, 3, f"{short}, where {miss.least_mwh:.3f} is possible")
            for plan in (each for each in moment.live_plans if each.start_s < at_s <= each.end_s):
                require("shortfall" in plan.codes, 3, f"{short}, and {plan} does not say so")
    moment.count(3, "a band out of reach was missed by the least, and stated")


# Rule 4


def a_sheet_follows(moment):
    settings, sheet = moment.settings, moment.open_sheet
    is_due = (
        settings.is_bidding and moment.follows("tick") and not moment.is_closed(moment.tomorrow)
    )
    require(sheet or not is_due or moment.tomorrow in moment.plans, 4, "there is no sheet")
    if sheet is None:
        return
    start_mwh, markets = moment.start_of(sheet.day).soc_mwh, set(sheet.document["markets"])
    is_chained = abs(sheet.document["start_soc_mwh"] - start_mwh) <= CLOSE_MWH
    require(is_chained, 4, f"{sheet} does not start from the {start_mwh} MWh that today leaves")
    is_current = markets == set(settings.markets) or (
        markets < set(settings.markets) and not moment.judge.has_fetched
    )
    require(is_current, 4, f"{sheet} is for {markets}, and not {settings.markets}")
    _keeps_to_hard_limits(moment, sheet, rule=4)
    is_valued_on_its_terms(moment, sheet, sheet.steps, rule=4)
    if moment.follows("tick"):
        _is_on_the_configured_forecast(moment, sheet)
    if moment.before["bids"].get(sheet.day) is not sheet or moment.follows(*OWN_STATE):
        _is_the_best_on_its_forecast(moment, sheet)
        case = "before a fetch" if not moment.judge.has_fetched else "after a fetch"
        moment.count(4, f"a sheet followed, {case if settings.is_bidding else 'with bidding off'}")


def _is_on_the_configured_forecast(moment, sheet):
    forecast = moment.settings.forecast
    for market, summary in sheet.document["markets"].items():
        is_own = summary["forecast"] == "own"
        if not (is_own or moment.settings.is_bidding):
            continue  # with bidding off, a sheet takes up no better forecast
        require(is_own == bool(forecast), 4, f"{sheet} has the forecast {summary['forecast']!r}")
        for step in sheet.steps if forecast else ():
            wanted = moment.markets.price_eur_per_mwh(market, step.start_s, forecast)
            found = step.row[f"{market}_price_eur_per_mwh"]
            is_right = wanted is None or abs(found - wanted) < 1e-4
            require(is_right, 4, f"{sheet} expects {found} in {market}, and not {wanted}")
    if any(cause.kind == "reload" and "forecast" in cause.subject for cause in moment.causes):
        moment.count(4, "a sheet took up another price_forecast")


def _any_choice_is_safe(moment, sheet):
    """Groups aim beyond the forecast, so they need not be the best on it."""
    groups, rng = sheet.document["groups"], random.Random(sheet.text)
    counts = Counter(group["market"] for group in groups).values()
    require(max(counts) <= moment.settings.exclusive_groups, 4, f"{sheet} has too many groups")
    for _ in range(4):
        accepted = {rng.choice(group["blocks"])["name"] for group in groups}
        chosen = with_blocks(sheet, moment.settings, accepted, sheet.document.get("bound", ()))
        _keeps_to_hard_limits(moment, chosen, rule=4)
        soc_mwh = sheet.document["start_soc_mwh"]
        for step, planned in zip(chosen.steps, sheet.steps, strict=True):
            soc_mwh += moment.settings.stored_mwh(step.power_mw, step.end_s - step.start_s)
            span_s = step.start_s, step.end_s
            (cell,) = moment.conditions_of(sheet).cells(*span_s, step.end_s - step.start_s)
            for needed_mw in (cell.limits.forced_mw, cell.limits.for_room_mw):
                found_mw, most_mw = (lacking_mw(needed_mw, s.power_mw) for s in (step, planned))
                require(found_mw <= most_mw + CLOSE_MW, 4, f"{accepted} overrun {planned.row}")
            most_mwh = sheet.document["shortfall_mwh"] + CLOSE_MWH
            require(cell.shortfall_mwh(soc_mwh) <= most_mwh, 3, f"{accepted} miss {planned.row}")
        is_same = abs(soc_mwh - sheet.document["end_soc_mwh"]) <= CLOSE_MWH
        require(is_same, 4, f"with {accepted}, {sheet} ends at {soc_mwh} MWh")
    moment.count(4, "choices of a sheet's blocks were safe")


def _is_the_best_on_its_forecast(moment, sheet):
    if sheet.document.get("groups"):
        _any_choice_is_safe(moment, sheet)
        return
    rest = RestOfDay(moment, sheet)
    # Lots are rounded one by one, and a flow or rent that is not out is the daemon's own forecast.
    rents = moment.settings.rents_eur_per_mwh(moment.markets, sheet.start_s)
    if moment.settings.lot_mw or "flow" in moment.markets.feeds or None in rents:
        return
    if (best_eur := rest.most_earned_eur()) is None:
        return
    is_best = rest.profit_eur >= best_eur - rest.allowance_eur(best_eur)
    require(is_best, 4, f"{sheet} expects {rest.profit_eur:.2f} EUR; a fresh solve, {best_eur:.2f}")
    has_room = not any(c.limits.forced_mw for c in rest.cells)  # the connection outranks a block
    for cell in rest.conditions.cells(sheet.start_s, sheet.end_s, rest.step_s) if has_room else ():
        short_mwh = cell.shortfall_mwh(sheet.at(cell.end_s - 1).row["soc_mwh"])
        require(short_mwh <= CLOSE_MWH, 3, f"{sheet} is {short_mwh} short at {when(cell.end_s)}")


# Rule 5


def a_promise_keeps_its_terms(moment):
    for _, sheet in moment.changed("bids"):
        rule = 9 if moment.now_s < moment.judge.latest_s else 5
        require(not moment.is_closed(sheet.day), rule, f"{sheet} came after its gate")
        if sheet.day in moment.judge.bound_abroad:
            _keeps_the_orders_abroad(moment, sheet, rule)
    for old, new in moment.changed("plan"):
        keys = ("revenue_eur", "wear_cost_eur", f"{ABROAD}_revenue_eur") if old else ()
        for key, span_s in product(keys, moment.fixed_spans_s):
            was, now = (each.earned_eur(key, *span_s) for each in (old, new))
            require(abs(was - now) <= CLOSE_EUR, 5, f"{new} turns {was} of {key} earned into {now}")
    for plan in moment.live_plans:
        sheet = moment.binding_sheet(plan.day)
        named = plan.document.get("bids", {}).get("revision")
        require(named == (sheet and sheet.revision), 5, f"{plan} delivers sheet {named}: {sheet}")
        if plan.document["status"] != "fallback":
            _is_on_the_right_terms(moment, plan)
        if sheet and sheet.document.get("groups"):
            _has_the_right_blocks(moment, plan, sheet)
        if sheet and moment.settings.requires_submission:
            _delivers_what_was_submitted(moment, plan)
    rent_is_due_at_rest(moment)
    check_settlements(moment)


def _keeps_the_orders_abroad(moment, sheet, rule):
    """Between separate gates, a revision has the orders abroad of the last one before the first."""
    last, _ = moment.judge.last_abroad.get(sheet.day, (None, None))
    wanted = last.entries_of(ABROAD) if last else ([], [])
    is_kept = sheet.entries_of(ABROAD) == wanted
    require(is_kept, rule, f"{sheet} changes the orders in {ABROAD} after their gate")
    moment.count(5, "a sheet between two gates kept the orders that were bound")
    sold = with_blocks(sheet, moment.terms_of(sheet.day), ())
    pairs = zip(sold.steps, sheet.steps, strict=True)
    if not (wanted[1] or all(_same_powers(one, other, [ABROAD]) for one, other in pairs)):
        require("deviation" in sheet.codes, 3, f"{sheet} leaves its bound orders unannounced")
        moment.count(3, "a sheet said that bound orders could not be delivered")


def _delivers_what_was_submitted(moment, plan):
    found = plan.document["sold"]["markets"]
    for market, revision in moment.life.submitted.get(("bids", plan.day), {}).items():
        wanted = {"revision": revision, "origin": "submitted"}
        require(found.get(market) == wanted, 11, f"{plan} has sold {found}, and not {wanted}")
    moment.count_once(11, "a plan named the revisions that were submitted")


def _has_the_right_blocks(moment, plan, sheet):
    """What was reported; or else, once the prices are out, a block that none beats at them."""
    # Once the last step has begun, only a cut of it revises the plan.
    if plan.steps[-1].start_s <= moment.now_s:
        return
    awards, results = plan.document["bids"]["groups"], moment.life.results
    for group, award in zip(sheet.document["groups"], awards, strict=True):
        key, market = (plan.day, group["name"]), group["market"]
        if key in results or award["origin"] == "reported":
            wanted = {"group": key[1], "block": results.get(key, "?"), "origin": "reported"}
            require(award == wanted, 5, f"{plan} has {award}, and not {wanted}")
            is_told = award["block"] or "group_rejected" in plan.codes
            require(is_told, 5, f"{plan} does not say that {key[1]} was rejected")
            moment.count(5, "a reported " + ("block was taken" if award["block"] else "rejection"))
        elif (plan.day, market) in moment.judge.seen_prices and moment.follows("tick"):
            earned = {b["name"]: _surplus(moment, group, b) for b in group["blocks"]}
            is_best = earned[award["block"]] >= max(earned.values()) - 1e-3
            require(is_best and award["origin"] == "inferred", 5, f"{award}, at {earned}")
            moment.count(5, "the auction's block was inferred")


def _surplus(moment, group, block):
    sign = 1 if group["side"] == "sell" else -1
    return sum(
        sign * (moment.markets.at(group["market"], at_s) - block["limit_price"]) * each["volume_mw"]
        for each in block["periods"]
        for at_s in range(parse_s(each["start"]), parse_s(each["end"]), QUARTER_S)
    )


def _is_on_the_right_terms(moment, plan):
    """From the next hour on, since a running step or product keeps what it began with."""
    steps = [step for step in plan.steps if step.start_s >= moment.next_hour_s]
    sheet, terms = moment.binding_sheet(plan.day), moment.terms_of(plan.day)
    is_valued_on_its_terms(moment, plan, steps, rule=5 if sheet else 2)
    if sheet and market_terms(terms) != market_terms(moment.settings):
        moment.count(5, "a bid day kept terms that the configuration has dropped")
    if not moment.follows("tick"):
        return
    for market in sheet.document["markets"] if sheet else terms.markets:
        for step in steps if (plan.day, market) in moment.judge.seen_prices else ():
            wanted = moment.markets.price_eur_per_mwh(market, step.start_s)
            found = step.row.get(f"{market}_price_eur_per_mwh")
            is_right = found is not None and abs(found - wanted) < 1e-4
            where = f"{market} at {when(step.start_s)}"
            require(is_right, 5 if sheet else 2, f"{plan} has {found} for {where}, not {wanted}")


# Rule 6


def nothing_declared_lapses(moment):
    listed = moment.store.operations.describe_events_after(moment.now_s)
    found, wanted = {(e["kind"], e["id"]) for e in listed}, set(moment.life.open_events)
    require(found == wanted, 6, f"{sorted(wanted)} are open, and the daemon lists {listed}")
    for old, new in (pair for kind in FOLDERS for pair in moment.changed(kind)):
        coming = {
            k: e for k, e in moment.life.open_events.items() if touches(e, new.start_s, math.inf)
        }
        # A revision that only marks downtime keeps the events that its steps were made with.
        is_restated = new.end_s <= moment.now_s or moment.rests
        is_restated = is_restated or (
            old and old.steps == new.steps and moment.follows("gap", "step back")
        )
        is_listed = is_restated or coming.items() <= new.events.items()
        require(is_listed, 6, f"{new} lists {new.events}, and not all of {coming}")
    if moment.follows("restore") and wanted - moment.life.events_at_backup.keys():
        moment.count(6, "a restore took back an event that was declared after the backup")
    if wanted and (moment.follows("reload", "restore") or not moment.judge.has_fetched):
        moment.count(6, "open events outlived a reload, a restart or a restore")


# Rule 7


def there_is_one_truth(moment):
    if moment.follows("nothing"):
        changed = [str(new) for kind in FOLDERS for _, new in moment.changed(kind)]
        require(not changed, 7, f"nothing has changed, and yet there is {changed}")
    if moment.follows("noise") and not moment.follows(*OWN_STATE):
        reasons = [new.document["reason"] for kind in FOLDERS for _, new in moment.changed(kind)]
        require("measurement" not in reasons, 7, "a report within the tolerance made a revision")
    for kind in ("plan", "bids"):
        for _, each in moment.changed(kind):
            _is_the_same_everywhere(moment, kind, each)
    setpoint, plan = moment.setpoint, moment.plans.get(moment.today)
    if plan is None:
        require(setpoint["power_mw"] is None, 7, f"there is no plan, but {setpoint}")
        return
    step = plan.at(moment.now_s)
    is_same = (setpoint["revision"], setpoint["power_mw"]) == (plan.revision, step.power_mw)
    is_same &= abs(sum(setpoint["markets_mw"].values()) - step.power_mw) <= CLOSE_MW
    require(is_same, 7, f"{setpoint} is not the running step of {plan}: {step.row}")
    _follows_the_battery(moment, setpoint, plan)
    is_told = moment.follows("report", "noise", "step back", "restore")
    if moment.is_sampled(SCREENED_SHARE_OF_REPORTS if is_told else SCREENED_SHARE):
        _screens_agree(moment, setpoint)


def _is_the_same_everywhere(moment, kind, published):
    document, steps = published.document, published.steps
    stored = moment.store.documents.get(published.day, kind=kind)
    require(stored == document, 7, f"{published} differs between its file and the store")
    path = moment.life.data_dir / FOLDERS[kind] / f"{published.day}.csv"
    rows = csv.DictReader(path.read_text().splitlines())
    is_same = [float(row["power_mw"]) for row in rows] == [step.power_mw for step in steps]
    require(is_same, 7, f"{published} differs between its JSON and its CSV")
    is_tiled = all(a.start_s < a.end_s == b.start_s for a, b in pairwise(steps))
    require(is_tiled, 7, f"the steps of {published} do not follow one another")
    for total_eur in (
        sum(step.row["revenue_eur"] for step in steps),
        sum(market["revenue_eur"] for market in document["markets"].values())
        + document.get("reserve_revenue_eur", 0),
    ):
        is_sum = abs(document["revenue_eur"] - total_eur) <= CLOSE_EUR
        require(is_sum, 7, f"the revenue of {published} is not that of its parts, {total_eur}")


def _follows_the_battery(moment, setpoint, today):
    """What the daemon says of the charge and of the past is what the battery does and did."""
    metered_mwh, told_mwh = moment.life.battery.sold_mwh(today.day), today.sold_mwh(moment.now_s)
    is_same = abs(metered_mwh - told_mwh) <= CLOSE_MWH
    require(is_same, 7, f"{today} has sold {told_mwh} MWh so far, and the meter {metered_mwh}")
    running = today.at(moment.now_s)
    # While every market is within a product, a correction waits in the plan until that ends.
    is_locked = set(moment.settings.markets) <= set(moment.settings.hourly_products)
    stale_until_s = moment.now_s + -moment.now_s % HOUR_S * is_locked
    soc_mwh = moment.soc_mwh(running.end_s)
    is_same = abs(setpoint["end_soc_mwh"] - soc_mwh) <= CLOSE_MWH
    require(is_same, 7, f"the running step will end at {soc_mwh} MWh: {setpoint}")
    for plan in moment.live_plans:
        for step in plan.after(running.end_s):
            soc_mwh += moment.settings.stored_mwh(step.power_mw, step.end_s - step.start_s)
            if step.start_s >= stale_until_s and abs(step.row["soc_mwh"] - soc_mwh) > CLOSE_MWH:
                require(False, 7, f"the battery will hold {soc_mwh} MWh, but {plan} has {step.row}")


def _screens_agree(moment, setpoint):
    service, now_s = moment.life.service, moment.now_s
    page, metrics = overview(service, None, None), moment.metrics
    steps = (step for plan in moment.plans.values() for step in plan.steps)
    in_force = [event for event in moment.life.events.values() if touches(event, now_s, now_s + 1)]
    outages = sum(isinstance(event, Outage) for event in in_force)
    earnings = "revenue_eur{", "reserve_revenue_eur{"
    pairs = {
        "the page's charge": (page["now"]["soc_mwh"], moment.life.battery.soc_mwh),
        "the metrics' charge": (metrics["soc_mwh"], moment.life.battery.soc_mwh),
        "the page's setpoint": (page["now"]["power_mw"], setpoint["power_mw"]),
        "the metrics' setpoint": (metrics["setpoint_mw"], setpoint["power_mw"]),
        "the page's revenue": (
            page["status"]["today"]["revenue_eur"],
            moment.plans[moment.today].document["revenue_eur"],
        ),
        "the metrics' revenue": (
            sum(value for name, value in metrics.items() if name.startswith(earnings)),
            sum(step.row["revenue_eur"] for step in steps if step.end_s <= now_s),
        ),
        "the page's events": (sum(e["is_in_force"] for e in page["events"]), len(in_force)),
        "the metrics' outages": (metrics['active_events{kind="outage"}'], outages),
    }
    for reported_mwh in (cause.subject for cause in moment.causes if cause.kind == "noise"):
        pairs["the last reported charge"] = metrics.get("measured_soc_mwh", -1), reported_mwh
    for name, (found, wanted) in pairs.items():
        require(abs(found - wanted) <= CLOSE_MWH, 7, f"{name} is {found}, and not {wanted}")
    moment.count(
        7, "the page and the metrics agreed" + ", after a report" * moment.follows("report")
    )


# Rule 8


def revisions_are_used_once(moment):
    for kind in FOLDERS:
        lost = moment.before[kind].keys() - moment.judge.published[kind].keys()
        require(not lost, 8, f"the {kind} files of {lost} are gone")
        for old, new in moment.changed(kind):
            is_new = old is None or new.revision > old.revision or new.document == old.document
            require(is_new, 8, f"{new} went out after revision {old and old.revision}")
            if old and moment.judge.was_restored:
                moment.count(8, "a revision after a restore took a new number")
    stored = {row["day"]: row["revision"] for row in moment.store.documents.days()}
    published = {str(day): plan.revision for day, plan in moment.plans.items()}
    require(stored == published, 8, f"the store has revisions {stored}, and the files {published}")
    if moment.follows("restore") and _was_behind(moment):
        is_told = any("restored" in plan.codes for plan in moment.live_plans)
        # In today's last step there may be nothing left to revise, and the status alone tells.
        is_last = (
            moment.plans[moment.today].at(moment.now_s) == moment.plans[moment.today].steps[-1]
        )
        is_told = is_told or (is_last and moment.store.health.noted("restored"))
        require(is_told, 8, "no plan says that the store was restored from an older copy")
        moment.count(8, "a restore took back newer plans, and said so")


def _was_behind(moment):
    """Whether the backup lacked a revision of a plan that is still to run."""
    before = moment.before["plan"]
    days = before.keys() & {moment.today, moment.tomorrow}
    return any(moment.judge.is_newer_than_backup(before[day]) for day in days)


# Rule 9


def the_clock_may_jump(moment):
    """The other rules show that the charge, the events and a closed gate are carried over."""
    days = list(moment.plans)
    require(all(b - a == ONE_DAY for a, b in pairwise(days)), 9, f"days are missing from {days}")
    last_day = local(moment.judge.latest_s).date() + ONE_DAY
    require(not days or days[-1] <= last_day, 9, f"there is a plan for {days and days[-1]}")
    if moment.follows("step back"):
        moment.count(9, "a step back was followed")
        if moment.binding_sheet(moment.tomorrow) and moment.now_s < moment.life.gate_s(
            moment.tomorrow
        ):
            moment.count(9, "a closed gate stayed closed")
