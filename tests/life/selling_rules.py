"""Rule 11, that a plan delivers what was sold, and what the other rules ask of gates and reports.

Each check compares the published documents and the settlement with the trader's own book.
"""

from statistics import fmean

from tests.life.judge import CLOSE_EUR, CLOSE_MW, CLOSE_MWH, require, when
from tests.life.limits import Conditions
from tests.life.oracle import Quote, Start, Trading
from tests.life.selling_book import KINDS
from tests.life.world import ABROAD, HOME, HOUR_S, ONE_DAY, QUARTER_S, day_span_s, local

MARKETS = (HOME, ABROAD)
_ENTRIES = {"bids": ("orders", "groups"), "offers": ("ladders",)}
# These keys of an entry only inform the trader.
_NOT_SENT = ("forecast_eur_per_mwh", "forecast_eur_per_mw_h", "gate_closure")


def check_selling(seller, cause):
    """Judge the day after one call to the daemon."""
    book, plan = seller.book, seller.published["plan"].get(seller.day)
    for kind in KINDS:
        _each_gate_binds_its_own(seller, kind)
    if len(book.bound("bids", seller.now_s)) < len(MARKETS):
        _the_open_market_follows(seller)
        return
    if plan is None:
        start_s = day_span_s(seller.day)[0]
        is_due = start_s <= seller.now_s or seller.markets.at(HOME, start_s) is not None
        require(not is_due, 11, "the day has begun or has its home prices, and there is no plan")
        return
    if seller.now_s < plan.steps[-1].start_s:
        _states_what_was_sold(seller, plan)
        _holds_the_awards(seller, plan)
        _keeps_to_the_limits(seller, plan, rule=1)
        _delivers_what_it_can(seller, plan, is_free=cause == "report")
    _the_battery_ran_the_plan(seller, plan)
    if all(seller.markets.at(name, plan.start_s) is not None for name in MARKETS):
        settlement = seller.service.store.settlements.get(seller.day)
        require(settlement, 12, "the day has its prices, and no settlement")
        _is_settled_at_its_own_sums(seller, plan, settlement)
        _only_a_report_revises(seller, settlement, cause)


def _conditions(seller):
    """Return the limits under the declared events and the awards whose gates have closed."""
    settings, markets = seller.settings, seller.markets
    awards = (award for book in seller.books.values() for award in book.awards(seller.now_s))
    held = [each.as_block(settings) for each in awards if each.power_mw]

    def connection_at(at_s):
        powers_mw = (markets.at(name, at_s) or 0.0 for name in ("load", "generation"))
        return settings.site and settings.site.connection(local(at_s).hour, *powers_mw)

    return Conditions(settings, [*seller.events.values(), *held], connection_at)


def _sent(seen, kind, name):
    entries = (each for key in _ENTRIES[kind] for each in seen.entries(key, name)) if seen else ()
    return [
        {key: value for key, value in each.items() if key not in _NOT_SENT}
        for each in entries
        if each.get("rungs", True)
    ]


def _each_gate_binds_its_own(seller, kind):
    """A new revision carries the bound orders, and says where it differs from those sent."""
    book, latest = seller.book, seller.published[kind].get(seller.day)
    if latest is seller.before[kind].get(seller.day):
        return
    seen, bound = book.revisions[kind][latest.revision], book.bound(kind, seller.now_s)
    require(len(bound) < len(book.gates_s[kind]), 5, f"{latest} came after its last gate")
    for name in book.gates_s[kind]:
        differs = _sent(seen, kind, name) != _sent(book.source(kind, name), kind, name)
        if name in bound:
            require(not differs, 5, f"{latest} changes the orders of {name} after its gate")
            seller.count("a revision kept the orders whose gate had closed")
        elif name in book.submitted:
            wanted = {"revision": book.submitted[name], "differs": differs}
            found = latest.document.get("submitted", {}).get(name)
            require(found == wanted, 11, f"{latest} says {found} of {name}, and not {wanted}")
            seller.count("a revision said whether it differs from the submitted one")


def _the_open_market_follows(seller):
    """The sheet has the present limits and forecast, and only what a bound market has sold."""
    book, sheet = seller.book, seller.published["bids"][seller.day]
    _keeps_to_the_limits(seller, sheet, rule=4)
    for step in sheet.steps:
        found = step.row[f"{HOME}_price_eur_per_mwh"]
        wanted = seller.markets.price_eur_per_mwh(HOME, step.start_s, seller.settings.forecast)
        require(abs(found - wanted) < 1e-4, 4, f"{sheet} expects {found} at home, and not {wanted}")
    for market in book.bound("bids", seller.now_s):
        position_mw = book.position_mw(market)
        for step in sheet.steps:
            # A sheet keeps to its own steps, and so takes the mean of shorter volumes.
            quarters_s = range(step.start_s, step.end_s, QUARTER_S)
            found_mw, sold_mw = step.market_mw(market), fmean(position_mw[s] for s in quarters_s)
            is_sold = min(sold_mw, 0) - CLOSE_MW <= found_mw <= max(sold_mw, 0) + CLOSE_MW
            message = f"{sheet} counts on {found_mw} MW in {market} at {when(step.start_s)}"
            require(is_sold, 4, f"{message}, where {sold_mw} were sold")
        seller.count("an open market worked around a bound one")


def _keeps_to_the_limits(seller, published, rule):
    settings, conditions = seller.settings, _conditions(seller)
    soc_mwh = seller.soc_mwh(published.start_s)
    for step in published.after(seller.now_s):
        from_s, where = max(step.start_s, seller.now_s), f"{published} at {when(step.start_s)}"
        limits = conditions.limits(from_s, step.end_s)
        is_within = -limits.charge_mw - CLOSE_MW <= step.power_mw <= limits.discharge_mw + CLOSE_MW
        require(is_within, rule, f"{where} runs at {step.power_mw} MW under {limits}")
        in_mw = out_mw = limits.link_mw
        if published.kind == "plan":
            in_mw, out_mw = _link_room_mw(seller, from_s, limits.link_mw)
        is_within = -in_mw - CLOSE_MW <= step.market_mw(ABROAD) <= out_mw + CLOSE_MW
        message = f"{where} puts {step.market_mw(ABROAD)} MW on a link"
        require(is_within, rule, f"{message} with room for {in_mw} in and {out_mw} out")
        soc_mwh += settings.stored_mwh(step.power_mw, step.end_s - from_s)
        is_within = settings.min_soc_mwh - CLOSE_MWH <= soc_mwh <= settings.capacity_mwh + CLOSE_MWH
        require(is_within, rule, f"{where} takes the battery to {soc_mwh} MWh")


def _link_room_mw(seller, at_s, available_mw):
    """Return the room to import and to export. Only spare capacity depends on the flow."""
    terms, flow_mw = seller.book.terms, seller.markets.at("flow", at_s)
    if terms.link_capacity != "spare" or flow_mw is None:
        return available_mw, available_mw
    capacity_mw = min(terms.link_mw, available_mw)
    flow_mw = min(max(flow_mw, -capacity_mw), capacity_mw)
    return min(capacity_mw + flow_mw, available_mw), min(capacity_mw - flow_mw, available_mw)


def _off_mwh(seller, plan, from_s=0):
    """Return the energy that the plan trades unsold from then on, and that it fails to deliver."""
    unsold_mwh = dropped_mwh = 0.0
    for market in MARKETS:
        for at_s, sold_mw in _quarters(plan, seller.book.position_mw(market)):
            for step in plan.within(at_s, at_s + QUARTER_S):
                hours = step.seconds_in(max(at_s, from_s), at_s + QUARTER_S) / HOUR_S
                power_mw = step.market_mw(market)
                met_mw = min(abs(sold_mw), abs(power_mw)) if sold_mw * power_mw > 0 else 0.0
                unsold_mwh += (abs(power_mw) - met_mw) * hours
                dropped_mwh += (abs(sold_mw) - met_mw) * hours
    return unsold_mwh, dropped_mwh


def _quarters(plan, by_quarter):
    return [(at_s, by_quarter[at_s]) for at_s in range(plan.start_s, plan.end_s, QUARTER_S)]


def _states_what_was_sold(seller, plan):
    book, stated = seller.book, plan.document["sold"]
    for kind, table in zip(KINDS, ("markets", "reserves"), strict=True):
        for name in book.bound(kind, seller.now_s):
            found, wanted = stated[table].get(name), book.sold(kind, name)
            require(found == wanted, 11, f"{plan} says {found} of {name}, and not {wanted}")
            seller.count(f"a plan stated {table} that were {wanted['origin']}")
    found_mwh, wanted_mwh = plan.document["bids"]["deviation_mwh"], sum(_off_mwh(seller, plan))
    is_true = abs(found_mwh - wanted_mwh) <= CLOSE_MWH
    require(is_true, 11, f"{plan} states {found_mwh} MWh of deviation, and not {wanted_mwh}")
    is_told = wanted_mwh <= CLOSE_MWH or "deviation" in plan.codes
    require(is_told, 11, f"{plan} does not warn of its deviation")


def _holds_the_awards(seller, plan):
    stated = plan.document.get("reserve_awards", ())
    stated_mw = {(each["reserve"], each["start"]): each["awarded_mw"] for each in stated}
    for award in seller.book.awards(seller.now_s):
        steps = [s for s in plan.within(award.start_s, award.end_s) if s.end_s > seller.now_s]
        found_mw = [step.awarded_mw(award.reserve) for step in steps]
        found_mw.append(stated_mw.get((award.reserve, plan.at(award.start_s).row["start"]), 0))
        is_same = all(abs(each - award.power_mw) <= CLOSE_MW for each in found_mw)
        require(is_same, 11, f"{plan} has {found_mw} MW for {award}")
        seller.count("an award followed the offer that counts, or its report")


def _delivers_what_it_can(seller, plan, is_free):
    """No plan trades less that was not sold, or with as little of that deviates less.

    A report must end the running step if that helps. After anything else the step may go on.
    """
    book, now_s = seller.book, seller.now_s
    unsold_mwh, dropped_mwh = _off_mwh(seller, plan, now_s)
    if unsold_mwh + dropped_mwh <= CLOSE_MWH:
        has_sold = any(any(book.position_mw(market).values()) for market in MARKETS)
        seller.count("a position was delivered" if has_sold else "nothing was sold or traded")
        return
    if len(book.bound("offers", now_s)) < len(book.gates_s["offers"]):
        return  # the plan also leaves room for an offer that is still open
    delivery = _deliveries(seller, plan, is_free)
    if (least_mwh := delivery().least_unbid_mwh()) is None:
        seller.count("a deviation was not judged, as a block was out of reach")
        return
    message = f"{plan} trades {unsold_mwh:.3f} MWh unsold, where {least_mwh:.3f} would do"
    require(unsold_mwh <= 1.001 * least_mwh + 0.02, 11, message)
    if (least_mwh := delivery(unsold_mwh).least_deviation_mwh()) is not None:
        # The least valuable volume goes first, even where a little more of it must.
        message = f"{plan} deviates by {unsold_mwh + dropped_mwh:.3f} MWh, not {least_mwh:.3f}"
        require(unsold_mwh + dropped_mwh <= 1.021 * least_mwh + 0.02, 11, message)
        seller.count("a deviation was the least")


def _deliveries(seller, plan, is_free):
    """Return a function that gives all the ways to run the rest of the day within its limits."""
    from_s, conditions = max(seller.now_s, plan.start_s), _conditions(seller)
    positions_mw = {market: seller.book.position_mw(market) for market in MARKETS}
    splits_s = {*plan.edges_s}
    for each in positions_mw.values():
        splits_s |= {at_s for at_s, mw in _quarters(plan, each) if mw != each[at_s - QUARTER_S]}
    cells = conditions.cells(from_s, plan.end_s, HOUR_S, splits_s)
    # What a day keeps for the next is judged by the other stateful test.
    if _may_prepare(seller):
        end_mwh = seller.soc_mwh(plan.end_s)
        cells[-1] = cells[-1]._replace(floor_mwh=end_mwh - 1e-4, ceiling_mwh=end_mwh + 1e-4)
    rooms_mw = (_link_room_mw(seller, cell.start_s, cell.limits.link_mw) for cell in cells)
    quotes = {HOME: [Quote(0, 0, 1e3, 1e3)] * len(cells)}
    quotes[ABROAD] = [Quote(0, 0, min(in_mw, 1e3), min(out_mw, 1e3)) for in_mw, out_mw in rooms_mw]
    sold_mw, kept_mw, running = {}, {}, plan.at(from_s)
    for market in MARKETS:
        for index, cell in enumerate(cells):
            sold_mw[market, index] = positions_mw[market][cell.start_s - cell.start_s % QUARTER_S]
            if not is_free and plan.start_s < seller.now_s and cell.start_s < running.end_s:
                kept_mw[market, index] = running.market_mw(market)
    flows_mw = [cell.limits.connection and cell.limits.free_range_mw for cell in cells]
    given = seller.settings, cells, Start(seller.soc_mwh(from_s)), quotes, (), kept_mw, flows_mw
    return lambda *most_mwh: Trading(*given).deliver(sold_mw, *most_mwh)


def _may_prepare(seller):
    """Return whether the next day has awards that the day's last charge must suit."""
    following = seller.books[seller.day + ONE_DAY]
    return any(each.power_mw for each in following.awards(seller.now_s))


def _the_battery_ran_the_plan(seller, plan):
    found_mwh, wanted_mwh = plan.sold_mwh(seller.now_s), seller.battery.sold_mwh(seller.day)
    is_same = abs(found_mwh - wanted_mwh) <= CLOSE_MWH
    require(is_same, 7, f"{plan} has sold {found_mwh} MWh so far, and the battery {wanted_mwh}")


def _is_settled_at_its_own_sums(seller, plan, settlement):
    book, pay_eur = seller.book, settlement.get("reserve_revenue_eur", 0.0)
    least_eur, most_eur = _pay_range_eur(seller, plan)
    is_within = least_eur - CLOSE_EUR <= pay_eur <= most_eur + CLOSE_EUR
    require(is_within, 12, f"the reserves earn {least_eur:.2f} to {most_eur:.2f}: {settlement}")
    idle_eur = _idle_rent_eur(seller, plan)
    wanted_eur = sum(_traded_eur(seller, step) for step in plan.steps) - idle_eur + pay_eur
    is_same = abs(settlement["settled_revenue_eur"] - wanted_eur) <= CLOSE_EUR
    message = f"{plan} earns {wanted_eur:.2f} EUR, after {idle_eur:.2f} of idle rent"
    require(is_same, 12, f"{message}: {settlement}")
    wanted_mwh = sum(_off_mwh(seller, plan))
    is_same = abs(settlement["deviation_mwh"] - wanted_mwh) <= CLOSE_MWH
    require(is_same, 11, f"{plan} deviates by {wanted_mwh:.3f} MWh: {settlement}")
    home, abroad = (book.source("bids", market) for market in MARKETS)
    if home and home is abroad and not book.volumes:
        expected_eur = home.published.document["revenue_eur"]
        is_same = abs(settlement["expected_revenue_eur"] - expected_eur) <= CLOSE_EUR
        require(is_same, 11, f"{home.published} expects {expected_eur}: {settlement}")
    seller.count("a settlement was right" + ", with idle rent" * (idle_eur > 1))


def _traded_eur(seller, step):
    """Return what a step earns at the cleared prices, with what it adds at the site."""
    terms, markets, total_eur = seller.book.terms, seller.markets, 0.0
    rents = terms.rents_eur_per_mwh(markets, step.start_s)
    prices = {market: markets.price_eur_per_mwh(market, step.start_s) for market in MARKETS}
    for market, price in prices.items():
        power_mw = step.market_mw(market)
        total_eur += terms.at_meter_eur_per_mwh(market, price, rents)[power_mw > 0] * power_mw
    if site := seller.settings.site:
        powers_mw = (markets.at(name, step.start_s) for name in ("load", "generation"))
        connection = site.connection(local(step.start_s).hour, *powers_mw)
        flow_mw = connection.flow_mw(step.power_mw, step.asked_mw)
        total_eur += connection.added_eur_per_h(step.power_mw, flow_mw, prices[HOME])
    return total_eur * step.hours


def _idle_rent_eur(seller, plan):
    terms, total_eur = seller.book.terms, 0.0
    for (at_s, is_export), bought_mw in seller.book.bought_mw().items():
        rent_eur_per_mwh = terms.rents_eur_per_mwh(seller.markets, at_s)[is_export]
        to_market = terms.link_efficiency if is_export else -1 / terms.link_efficiency
        for step in plan.within(at_s, at_s + QUARTER_S):
            idle_mw = bought_mw - max(step.market_mw(ABROAD) * to_market, 0)
            hours = step.seconds_in(at_s, at_s + QUARTER_S) / HOUR_S
            total_eur += max(idle_mw, 0) * hours * rent_eur_per_mwh
    return total_eur


def _pay_range_eur(seller, plan):
    """Return the least and the most pay. They differ only where a report came after a step."""
    least_eur = most_eur = 0.0
    awards = seller.book.awards(seller.now_s)
    for step in plan.steps:
        running = [each for each in awards if each.start_s <= step.start_s < each.end_s]
        is_stated = all(abs(step.awarded_mw(e.reserve) - e.power_mw) <= CLOSE_MW for e in running)
        for award in running:
            rate_eur = (award.price_eur_per_mw_h or 0.0) * step.hours
            held_mw = min(step.held_mw(award.reserve), award.power_mw)
            least_eur += held_mw * rate_eur
            most_eur += (held_mw if is_stated else award.power_mw) * rate_eur
    return least_eur, most_eur


def _only_a_report_revises(seller, new, cause):
    """A final settlement changes only by a report, which gives it the next number and an entry."""
    old, seller.settlement = seller.settlement, new
    if seller.now_s >= day_span_s(seller.day)[1]:
        require(new["status"] == "final", 5, f"the day is over: {new}")
    if not (old and old["status"] == "final"):
        return
    number, next_number = old.get("revision", 1), new.get("revision", 1)
    figures = (key for key, each in old.items() if isinstance(each, float))
    if all(abs(old[key] - (new.get(key) or 0)) <= 1e-4 for key in figures) and cause != "report":
        require(next_number == number, 8, f"revision {number} of the settlement is now {new}")
    elif new != old:
        require(cause == "report", 5, f"a {cause} changed the settlement from {old} to {new}")
        require(next_number == number + 1, 8, f"{old} was revised to {new}")
        (entry,) = seller.service.store.operations.audit_trail(1)
        require(entry["action"] == "revise_settlement", 12, f"the last audit entry is {entry}")
        seller.count("a late report revised a final settlement")
