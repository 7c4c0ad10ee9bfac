"""Rules 5 and 12 on money: steps and settlements are worth what happened, on their own terms."""

from datetime import date
from itertools import product

from tests.life.awards import amounts_of, pro_rata_mw
from tests.life.judge import CLOSE_EUR, CLOSE_MW, require
from tests.life.limits import touches
from tests.life.published import with_blocks
from tests.life.world import ABROAD, HOME, HOUR_S, RESERVES, local


def is_valued_on_its_terms(moment, published, steps, rule):
    """Each step's revenue follows from its own prices, its powers and the day's terms."""
    terms, conditions = moment.terms_of(published.day), moment.conditions_of(published)
    for step in steps:
        prices = {m: step.row.get(f"{m}_price_eur_per_mwh") for m in (HOME, ABROAD)}
        if (wanted := _traded_eur(moment, terms, step, prices)) is None:
            continue
        site = conditions.limits_of_hour(step.start_s).connection
        wanted += _site_eur(site, step, prices[HOME]) + sum(map(step.pay_eur, RESERVES))
        if abs(wanted - (found := step.row["revenue_eur"])) > CLOSE_EUR:
            require(False, rule, f"{published} values {step.row} at {found}, and not {wanted}")


def bought_rent_eur(moment, plan, step):
    """The rent on all the capacity that was bought for a step. A fallback states no money."""
    terms = moment.terms_of(plan.day)
    if not terms.buys_capacity or plan.document["status"] == "fallback":
        return 0.0
    rents = terms.rents_eur_per_mwh(moment.markets, step.start_s)
    return _idle_rent_eur(moment, terms, step._replace(row={}), rents) or 0.0


def rent_is_due_at_rest(moment):
    """A battery that rested earned nothing, and still owes the rent on the capacity it bought."""
    for rest, plan in product(moment.rests, moment.plans.values()):
        for step in plan.within(*rest):
            if due_eur := bought_rent_eur(moment, plan, step):
                is_right = abs(step.row["revenue_eur"] + due_eur) <= CLOSE_EUR
                require(is_right, 12, f"{plan} owes {due_eur:.2f} EUR of rent for {step.row}")


def market_terms(settings):
    tolls = settings.rent_eur_per_mwh, settings.levy_eur_per_mwh
    return set(settings.markets), tolls, settings.link_efficiency


def _traded_eur(moment, terms, step, prices):
    """None where the step trades over a link whose rent is not out yet."""
    total_eur, rents = 0.0, terms.rents_eur_per_mwh(moment.markets, step.start_s)
    if step.market_mw(ABROAD) and None in rents:
        return None
    for market, price in prices.items():
        if power_mw := step.market_mw(market):
            at_meter = terms.at_meter_eur_per_mwh(market, price, rents)[power_mw > 0]
            total_eur += at_meter * power_mw * step.hours
    idle_eur = _idle_rent_eur(moment, terms, step, rents)
    return None if idle_eur is None else total_eur - idle_eur


def _idle_rent_eur(moment, terms, step, rents_eur_per_mwh):
    """The rent on capacity that the day's sheet needs and the step leaves unused.

    It is None where some is left unused and its rent is not out yet.
    """
    sheet = moment.sheets.get(local(step.start_s).date())
    if not (sheet and terms.buys_capacity):
        return 0.0
    power_mw, kept = step.market_mw(ABROAD), terms.link_efficiency
    used_mw = max(-power_mw, 0) / kept, max(power_mw, 0) * kept
    needs = zip(sheet.needed_mw(ABROAD, step.start_s), used_mw, strict=True)
    idle_mw = [max(needed - used, 0) for needed, used in needs]
    if max(idle_mw) <= CLOSE_MW:
        return 0.0
    if None in rents_eur_per_mwh:
        return None
    moment.count_once(5, "rent was counted on idle capacity")
    return sum(mw * rent for mw, rent in zip(idle_mw, rents_eur_per_mwh, strict=True)) * step.hours


def _site_eur(site, step, price_eur_per_mwh):
    if site is None or price_eur_per_mwh is None:
        return 0.0
    flow_mw = site.flow_mw(step.power_mw, step.asked_mw)
    return site.added_eur_per_h(step.power_mw, flow_mw, price_eur_per_mwh) * step.hours


def downtime_is_marked(moment):
    """A plan warns of time with no setpoint if it was live in such time, and only then."""
    judge = moment.judge
    for day, plan in moment.plans.items():
        if day in judge.days_in_doubt:
            continue
        if day in judge.days_with_gaps:
            require(
                "no_setpoint" in plan.codes, 12, f"{plan} does not mention {judge.gaps_of(plan)}"
            )
        elif not judge.gaps_of(plan):
            require("no_setpoint" not in plan.codes, 12, f"{plan} warns of downtime that never was")
    for rest, old in product(moment.rests, moment.before["plan"].values()):
        is_due = touches(rest, old.start_s, old.end_s)
        require(not is_due or moment.plans[old.day] is not old, 12, f"{old} ignores {rest}")
    if moment.follows("gap"):
        moment.count(12, "time with no setpoint was marked")


def check_settlements(moment):
    judge, before = moment.judge, moment.judge.settlements
    judge.settlements = {date.fromisoformat(r["day"]): r for r in moment.store.settlements.days()}
    for day, sheet in moment.sheets.items():
        plan, old, new = moment.plans.get(day), before.get(day), judge.settlements.get(day)
        has_prices = all((day, m) in judge.seen_prices for m in sheet.document["markets"])
        if plan and any(touches(each, plan.start_s, plan.end_s) for each in moment.rests):
            if has_prices and old and judge.has_fetched:
                _is_settled_on_its_terms(moment, plan, sheet, new)
                moment.count(12, f"a {old['status']} settlement gave up the money of a rest")
        elif old and old["status"] == "final" and (new == old or not moment.follows("restore")):
            require(new == old, 5, f"a final settlement changed from {old} to {new}")
        elif plan and has_prices and moment.follows("tick"):
            require(new, 5, f"{day} has its prices, and no settlement")
            _is_settled_on_its_terms(moment, plan, sheet, new)
        elif has_prices and old and new != old and not judge.is_site_stale:
            _is_settled_on_its_terms(moment, plan, sheet, new)


def _is_settled_on_its_terms(moment, plan, sheet, new):
    terms, pay_eur = moment.terms_of(plan.day), new.get("reserve_revenue_eur", 0)
    pays_eur = [_pay_range_eur(moment, plan, step) for step in plan.steps]
    _require_within(pay_eur, pays_eur, 12, f"the pay for the reserves of {plan}", new)
    if pay_eur:
        is_whole = all(s.held_mw(r) == s.awarded_mw(r) for s in plan.steps for r in RESERVES)
        moment.count(*((5, "a settlement paid the awards") if is_whole else (12, _PART_PAID)))
    values_eur = [_value_range_eur(moment, terms, step) for step in plan.steps]
    what = f"what {plan} delivers, on its terms,"
    _require_within(new["settled_revenue_eur"] - pay_eur, values_eur, 5, what, new)
    expected_eur = _expected_eur(moment, terms, sheet)
    is_right = abs(new["expected_revenue_eur"] - expected_eur) <= CLOSE_EUR
    require(is_right, 5, f"{sheet} expects {expected_eur}: {new}")
    has_other_terms = market_terms(terms) != market_terms(moment.settings)
    moment.count(5, "a settlement was right" + ", on terms since dropped" * has_other_terms)
    if terms.site and plan.document["inputs"][f"markets.{HOME}.price"]["state"] == "stand_in":
        moment.count(12, "a site was settled at prices that came after its day")
    _states_its_downtime(moment, plan, new, values_eur, pays_eur)
    _is_no_better_than_foresight(moment, plan, new)
    _is_final_when_due(moment, plan, new)


def _expected_eur(moment, terms, sheet):
    """What a sheet's orders are worth on its forecast, with the first block of each group.

    The steps say that, unless a market was already bound. Then they hold what can be delivered.
    """
    if not sheet.document.get("bound"):
        return sheet.document["revenue_eur"]
    firsts = {group["blocks"][0]["name"] for group in sheet.document.get("groups") or ()}
    total_eur = sheet.document.get("reserve_revenue_eur", 0)
    for step, sold in zip(sheet.steps, with_blocks(sheet, terms, firsts).steps, strict=True):
        prices = {m: step.row.get(f"{m}_price_eur_per_mwh") for m in (HOME, ABROAD)}
        total_eur += _traded_eur(moment, terms, sold, prices)
        if terms.site:
            site = terms.site.connection(local(step.start_s).hour, *step.site_powers_mw)
            flow_mw = site.best_flow_mw(sold.power_mw, prices[HOME], site.free_range_mw())
            total_eur += site.added_eur_per_h(sold.power_mw, flow_mw, prices[HOME]) * step.hours
    return total_eur


_PART_PAID = "a settlement paid only the reserve that was held"


def _require_within(found_eur, ranges_eur, rule, what, settlement):
    least_eur, most_eur = (sum(each[end] for each in ranges_eur) for end in (0, 1))
    is_within = least_eur - CLOSE_EUR <= found_eur <= most_eur + CLOSE_EUR
    wanted = f"{least_eur:.2f}" + f" to {most_eur:.2f}" * (most_eur > least_eur + CLOSE_EUR)
    require(is_within, rule, f"{what} is {wanted} EUR, and not {found_eur:.2f}: {settlement}")


def _value_range_eur(moment, terms, step):
    """The least and the most that a step may be worth at the cleared prices, without reserves.

    The two differ only where a reload or a correction of the site fell within the step's hour.
    """
    prices = {m: moment.markets.price_eur_per_mwh(m, step.start_s) for m in terms.markets}
    traded_eur = _traded_eur(moment, terms, step, prices)
    # A battery that rested had no setpoint for the generation either, so it added nothing.
    if not terms.site or any(
        rest.start_s <= step.start_s < rest.end_s for rest in moment.life.rests
    ):
        return traded_eur, traded_eur
    hour_s, life = step.start_s - step.start_s % HOUR_S, moment.life
    sites = {
        each.settings.site for each in life.battery.record if each.part(hour_s - 1, step.end_s)
    }
    first_s, first_settings = moment.judge.first_planned[local(hour_s).date()]
    if step.start_s < first_s:
        sites.add(first_settings.site)
    if step.end_s > moment.now_s:
        sites.add(moment.settings.site)
    powers_mw = {life.site_powers_mw(hour_s)}
    if hour_s in moment.judge.corrected_hours_s and step.site_powers_mw:
        powers_mw.add(step.site_powers_mw)
    values_eur = [
        traded_eur + _site_eur(site.connection(local(hour_s).hour, *powers), step, prices[HOME])
        for site, powers in product(sites, powers_mw)
    ]
    return min(values_eur), max(values_eur)


def _pay_range_eur(moment, plan, step):
    """The least and the most pay for a step. They differ only where a result came after it.

    The most is then what the simulated battery had room for.
    """
    awards = moment.awards_at(plan.day, step.start_s).values()
    rates = {each.reserve: (each.price_eur_per_mw_h or 0) * step.hours for each in awards}
    if all(abs(step.awarded_mw(each.reserve) - each.power_mw) <= CLOSE_MW for each in awards):
        return (sum(step.held_mw(name) * rate for name, rate in rates.items()),) * 2
    least_eur = most_eur = 0.0
    if all(step.awarded_mw(each.reserve) >= each.power_mw for each in awards):
        least_eur = sum(min(step.held_mw(a.reserve), a.power_mw) * rates[a.reserve] for a in awards)
    for metered in moment.life.battery.record:
        if (part := metered.part(step.start_s, step.end_s)) and part.spare:
            share = (part.end_s - part.start_s) / (step.end_s - step.start_s)
            for award in awards:
                held_mw = pro_rata_mw(part.settings, [award], part.spare)[award.reserve]
                most_eur += held_mw * rates[award.reserve] * share
    coming = step.seconds_in(moment.now_s, step.end_s) / (step.end_s - step.start_s)
    most_eur += coming * sum(each.power_mw * rates[each.reserve] for each in awards)
    moment.count_once(12, "a late result was paid no further than the steps had room")
    return least_eur, most_eur


def _states_its_downtime(moment, plan, settlement, values_eur, pays_eur):
    gaps = moment.judge.gaps_of(plan)
    if plan.day in moment.judge.days_in_doubt or (
        gaps and plan.day not in moment.judge.days_with_gaps
    ):
        return
    seconds = [sum(step.seconds_in(*gap) for gap in gaps) for step in plan.steps]
    is_right = abs(settlement.get("no_setpoint_minutes", 0) - sum(seconds) / 60) < 0.1
    require(is_right, 12, f"{plan} had no setpoint for {sum(seconds) / 60} minutes: {settlement}")
    ranges_eur = [
        [(value[end] + pay[end]) * part_s / (step.end_s - step.start_s) for end in (0, 1)]
        for step, part_s, value, pay in zip(plan.steps, seconds, values_eur, pays_eur, strict=True)
    ]
    found_eur = settlement.get("unconfirmed_revenue_eur", 0)
    _require_within(found_eur, ranges_eur, 12, f"the unconfirmed part of {plan}", settlement)
    if gaps:
        moment.count(12, "a settlement stated its time with no setpoint")


def _is_no_better_than_foresight(moment, plan, settlement):
    """The capture rate is at most 1, wherever foresight could have chosen the delivered plan."""
    terms, rate = moment.terms_of(plan.day), settlement["capture_rate"]
    events = [e for e in moment.life.events.values() if touches(e, plan.start_s, plan.end_s)]
    is_comparable = not (
        rate is None
        or plan.day in moment.judge.disturbed_days
        or plan.codes & {"shortfall", "site_limit", "fallback", "held", "curtailed"}
        or any(step.row["soc_correction_mwh"] for step in plan.steps)
        or any(at_s % HOUR_S for e in events for at_s in (e.start_s, e.end_s or 0))
        or (terms.hourly_products and "deviation" in plan.codes and moment.markets.step_s < HOUR_S)
        or settlement["curtailed_mwh"]
    )
    most = [amounts_of(terms, each, each.max_mw) for each in terms.reserves]
    floor_mwh = terms.min_soc_mwh + sum(each.floor_mwh for each in most)
    ceiling_mwh = terms.capacity_mwh - sum(each.headroom_mwh for each in most)
    ready_mwh = moment.conditions.ready_band_mwh(plan.end_s)
    floor_mwh += max(ready_mwh[0] - terms.min_soc_mwh, 0)
    ceiling_mwh -= max(terms.capacity_mwh - ready_mwh[1], 0)
    # Foresight must reach the end target, unless the plan had to leave its bids.
    is_ready = floor_mwh - 1e-4 <= plan.document["end_soc_mwh"] <= ceiling_mwh + 1e-4
    if is_comparable and (is_ready or "deviation" in plan.codes):
        is_within = rate <= 1.001 + 2 * terms.mip_gap
        require(is_within, 12, f"{plan} earns more than perfect foresight: {settlement}")
        moment.count(
            12, "a capture rate was at most 1" + ", with an outage or a block" * bool(events)
        )


def _is_final_when_due(moment, plan, settlement):
    terms, markets = moment.terms_of(plan.day), moment.markets
    names = {each.reserve for each in moment.awards.get(plan.day, ())}
    names |= {each.name for each in terms.reserves}
    names |= {"load", "realised_flow"} & markets.series.keys()
    is_whole = all(markets.at(name, plan.end_s - 1) is not None for name in names)
    if plan.end_s <= moment.now_s and moment.follows("tick") and is_whole:
        status = settlement["status"]
        require(status == "final", 5, f"{plan.day} is over, and still {status}")
        case = "a day was settled" + ", with bidding off" * (not moment.settings.is_bidding)
        moment.count(5, case)
