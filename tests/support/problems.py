"""Small synthetic problems, written by hand or drawn from a seed."""

from dataclasses import fields, replace
from datetime import date, timedelta

import numpy as np

from crosstide.model.battery import Battery
from crosstide.model.problem import MarketTerms, Problem, Steps, Tolls
from crosstide.model.schedule import Schedule
from crosstide.model.site import Site

FIRST_DAY = date(2030, 1, 1)
FIRST_S = 1_893_456_000


def make_battery(**changes):
    """1 MWh and 1 MW with no losses, unless changed."""
    return Battery(**{"capacity_mwh": 1.0, "charge_mw": 1.0, "discharge_mw": 1.0, **changes})


def make_problem(prices, battery=None, *, markets=None, minutes=60, days=1, room_mw=1e3, **steps):
    """`prices` has one row a market. Each foreign market has its own link, unless `markets` says.

    `room_mw` holds both ways. Any other field of `Steps` can be given by name.
    """
    battery = battery or make_battery()
    prices = np.atleast_2d(np.array(prices, dtype=float))
    count = prices.shape[1]
    markets = markets or [MarketTerms(f"M{i}", (i - 1,) if i else ()) for i in range(len(prices))]
    links = 1 + max((link for market in markets for link in market.links), default=-1)
    per_step = {
        "charge_limit_mw": battery.charge_mw * battery.charge_limit_scale,
        "discharge_limit_mw": battery.discharge_mw * battery.discharge_limit_scale,
        "soc_floor_mwh": battery.min_soc_mwh,
        "soc_ceiling_mwh": battery.capacity_mwh,
        **{f"blocked_{name}": 0 for name in ("floor_mwh", "headroom_mwh")},
        **{f"blocked_{name}": 0 for name in ("charge_mw", "discharge_mw")},
    }
    per_link = dict.fromkeys(("import_room_mw", "export_room_mw", "link_capacity_mw"), room_mw)
    per_market = dict.fromkeys(("market_buy_eur_per_mwh", "market_sell_eur_per_mwh"), prices)
    groups = [
        (per_step, (count,)),
        (per_link | {"link_flow_mw": 0}, (links, count)),
        (per_market, prices.shape),
    ]
    arrays = {
        name: np.broadcast_to(steps.pop(name, default), shape).astype(float, order="C")
        for group, shape in groups
        for name, default in group.items()
    }
    start_s = FIRST_S + np.arange(count) * minutes * 60
    cycles = battery.max_cycles_per_day
    return Problem(
        battery=battery,
        markets=tuple(markets),
        link_names=tuple(f"L{link}" for link in range(links)),
        days=tuple(FIRST_DAY + timedelta(days=day) for day in range(days)),
        offsets=np.arange(days + 1) * (count // days),
        steps=Steps(start_s, start_s + minutes * 60, start_s, **arrays, **steps),
        max_drawn_mwh=np.full(days, np.inf if cycles is None else cycles * battery.capacity_mwh),
    )


def objective_eur(problem, start_soc_mwh, dispatch):
    """Revenue less wear, of a dispatch that must pass the check."""
    schedule = Schedule.checked(problem, start_soc_mwh, dispatch)
    return float(dispatch.revenue_eur.sum() - schedule.wear_cost_eur.sum())


def scale_eur(problem):
    """One full battery at the highest price: what differences in the objective are measured by."""
    highest = max(abs(problem.buy_eur_per_mwh).max(), abs(problem.sell_eur_per_mwh).max(), 1.0)
    return problem.battery.capacity_mwh * highest


def random_problem(seed, *, coupled=False, days=1, most_steps=24):
    """A problem and its starting charge, with awkward values far more often than in life.

    Only `coupled` ones have products, shared links or a cycle cap.
    """
    rng = np.random.default_rng(seed)
    battery = _random_battery(rng, coupled)
    minutes = int(rng.choice([15, 30, 60]))
    count = int(rng.integers(1, most_steps + 1))
    if coupled and days > 1:
        count += -count % 4  # Days begin on the hour, as products do.
    count *= days
    markets = _random_markets(rng, coupled)
    links = 1 + max((link for market in markets for link in market.links), default=-1)
    ask = _random_prices(rng, len(markets), count)
    rooms = battery.charge_mw * rng.choice([0, 0.3, 0.71, 1, 50], (2, links, count))
    problem = make_problem(
        ask,
        battery,
        markets=markets,
        minutes=minutes,
        days=days,
        market_sell_eur_per_mwh=ask - rng.choice([0, 0, 0, 3, -2]),
        import_room_mw=rooms[0],
        export_room_mw=rooms[1],
        **_random_blocks(rng, battery, count),
    )
    if rng.random() < 0.2:
        problem = problem.between(FIRST_S + int(rng.integers(1, minutes * 60)), 2**40)
    starts = [0, battery.min_soc_mwh, battery.capacity_mwh, *rng.random(2) * battery.capacity_mwh]
    return problem, float(rng.choice(starts))


def _random_battery(rng, coupled):
    capacity_mwh = float(rng.choice([0.01, 1, 2000, 10 ** rng.uniform(-2, 3.3)]))
    charge_mw = capacity_mwh * float(rng.choice([0.05, 0.25, 0.5, 1, 4, rng.uniform(0.1, 2)]))
    return make_battery(
        capacity_mwh=capacity_mwh,
        min_soc_mwh=capacity_mwh * float(rng.choice([0, 0.1, 0.37])),
        charge_mw=charge_mw,
        discharge_mw=charge_mw * float(rng.choice([1, 1, 0.6, 1.7])),
        power_limits_at=str(rng.choice(["grid", "cells"])),
        charge_efficiency=float(rng.choice([1, 0.95, 0.7])),
        discharge_efficiency=float(rng.choice([1, 0.95, 0.8])),
        inverter_efficiency=float(rng.choice([1, 1, 0.98])),
        wear_cost_eur_per_mwh=float(rng.choice([0, 0, 8])),
        max_cycles_per_day=[None, 0.0, 0.4, 1.5, 50.0][rng.integers(5)] if coupled else None,
    )


def _random_markets(rng, coupled):
    def product_minutes():
        return 60 if coupled and rng.random() < 0.3 else None

    markets = [MarketTerms("M0", product_minutes=product_minutes())]
    for link in range(rng.integers(0, 4)):
        route = (0, link) if coupled and link and rng.random() < 0.6 else (link,)
        efficiency, rent = float(rng.choice([1, 0.975])), float(rng.choice([0, 5]))
        markets.append(MarketTerms(f"M{link + 1}", route, efficiency, rent, product_minutes()))
    return markets


def _random_prices(rng, markets, count):
    shape = (markets, count)
    kinds = [
        rng.normal(60, 40, shape).round(2),
        rng.normal(0, 50, shape),
        rng.normal(-40, 2, shape).round(2),
        rng.choice([-10.0, 0.0, 10.0, 20.0], shape),
        rng.choice([-600.0, 0.001, 45.0, 50.0, 4000.0], shape),
        np.full(shape, rng.choice([-20.0, 0.0, 50.0])),
        np.tile(rng.normal(50, 30, count).round(), (markets, 1)),
    ]
    prices = kinds[rng.integers(len(kinds))]
    prices[1:][rng.random((markets - 1, count)) < rng.choice([0, 0, 0.3, 1])] = np.nan
    return prices


def _random_blocks(rng, battery, count):
    """Blocks of energy and power in scattered steps, and sometimes an end target."""

    def shares():
        return rng.choice([0.2, 0.5, 1.0], count) * (rng.random(count) < rng.choice([0, 0, 0.3]))

    usable_mwh = battery.capacity_mwh - battery.min_soc_mwh
    floor_mwh = np.minimum(battery.min_soc_mwh + usable_mwh * shares(), battery.capacity_mwh)
    ceiling_mwh = np.maximum(battery.capacity_mwh - usable_mwh * shares(), floor_mwh)
    if rng.random() < 0.3:
        floor_mwh[-1] = ceiling_mwh[-1] = battery.min_soc_mwh + usable_mwh * rng.random()
    return {
        "soc_floor_mwh": floor_mwh,
        "soc_ceiling_mwh": ceiling_mwh,
        "charge_limit_mw": battery.charge_mw * battery.charge_limit_scale * (1 - shares()),
        "discharge_limit_mw": battery.discharge_mw * battery.discharge_limit_scale * (1 - shares()),
    }


def random_product_problem(seed, most_hours=5):
    """Quarter-hours with products of 30 or 60 minutes, and often a cap that binds.

    Bands change on the hour, as blocks do, or at any step. A day may begin within a product.
    """
    rng = np.random.default_rng([seed, 1])
    battery, hours = _random_battery(rng, coupled=False), int(rng.integers(1, most_hours + 1))
    cycles = [None, None, 0.1, 0.3, 0.8, 1.5][rng.integers(6)]
    battery = battery.model_copy(update={"max_cycles_per_day": cycles})
    markets, count = _random_markets(rng, coupled=rng.random() < 0.4), 4 * hours
    lengths = [[30], [60], [60], [30, 60]][rng.integers(4)]
    long = rng.random(len(markets)) < 0.4
    long[-1] = True
    markets = [
        replace(market, product_minutes=int(rng.choice(lengths)) if is_long else None)
        for market, is_long in zip(markets, long, strict=True)
    ]
    links = 1 + max((link for market in markets for link in market.links), default=-1)
    prices = _random_prices(rng, len(markets), count)
    if rng.random() < 0.7:
        prices[long] = prices[long, ::4].repeat(4, axis=1)
    width = int(rng.choice([1, 4, 4]))
    shares = rng.choice([0, 0.3, 0.71, 1, 50, 50], (2, links, count // width))
    rooms = battery.charge_mw * shares.repeat(width, axis=-1)
    blocks = _random_blocks(rng, battery, count // width)
    problem = make_problem(
        prices,
        battery,
        markets=markets,
        minutes=15,
        market_sell_eur_per_mwh=prices - rng.choice([0, 0, 0, 3, -2]),
        import_room_mw=rooms[0],
        export_room_mw=rooms[1],
        **{name: values.repeat(width) for name, values in blocks.items()},
    )
    if rng.random() < 0.2:
        problem = problem.between(FIRST_S + int(rng.integers(1, 3600)), 2**40)
        if rng.random() < 0.5 and problem.is_open[-1, :4].all():
            product_s = 60 * markets[-1].product_minutes
            until_s = int(-(-problem.steps.start_s[0] // product_s) * product_s)
            kept_mw = battery.charge_mw * float(rng.choice([0, -0.2, 0.2]))
            running = replace(markets[-1], kept_mw=kept_mw, kept_until_s=until_s)
            problem = replace(problem, markets=(*markets[:-1], running))
    span_mwh = battery.capacity_mwh - battery.min_soc_mwh
    return problem, battery.min_soc_mwh + span_mwh * float(rng.choice([0, 1, rng.random()]))


def make_site(steps, **amounts):
    """With no limits, and nothing on it, unless given."""
    amounts = {"import_limit_mw": np.inf, "export_limit_mw": np.inf, **amounts}
    names = [field.name for field in fields(Site)][1:]
    arrays = {name: np.broadcast_to(amounts.pop(name, 0), steps).astype(float) for name in names}
    return Site(np.ones(steps, bool), **arrays, **amounts)


def at_site(problem, site):
    """As `build_problem` does it, the connection's room becomes part of the battery's limits."""
    steps, room_mw = problem.steps, site.room_mw.clip(min=0)
    return problem.with_steps(
        site=site,
        charge_limit_mw=np.minimum(steps.charge_limit_mw, room_mw[0]),
        discharge_limit_mw=np.minimum(steps.discharge_limit_mw, room_mw[1]),
    )


def random_site_problem(seed, most_steps=12):
    """A random problem with a site, tolls and self-discharge, each more often than not."""
    rng = np.random.default_rng([seed, 2])
    if rng.random() < 0.25:
        problem, start_mwh = random_product_problem(seed, most_steps // 4)
    else:
        problem, start_mwh = random_problem(seed, coupled=rng.random() < 0.2, most_steps=most_steps)
    shape, power_mw = problem.is_open.shape, problem.battery.charge_mw

    def some(most, chance=0.6):
        return most * rng.choice([0, 0.3, 1, rng.random()], shape[1]) * (rng.random() < chance)

    generation_mw = some(2 * power_mw)
    site = make_site(
        shape[1],
        generation_mw=generation_mw,
        must_run_mw=generation_mw * (rng.random() < 0.3),
        load_mw=some(power_mw),
        auxiliary_mw=power_mw * rng.choice([0, 0.01]),
        import_limit_mw=power_mw * rng.choice([0.6, 1.2, 1.2, np.inf]),
        export_limit_mw=power_mw * rng.choice([0, 0.7, 2, np.inf]),
        import_fee_eur_per_mwh=some(30),
        export_fee_eur_per_mwh=some(10),
    )
    lost = float(rng.choice([0, 0, 0.002, 0.3]))
    battery = problem.battery.model_copy(update={"self_discharge_per_day": lost})
    tolls = Tolls(*rng.choice([0, 2, 20], (3, *shape)) * (np.arange(shape[0]) > 0)[:, None] + 0.0)
    return at_site(replace(problem, battery=battery).with_steps(tolls=tolls), site), start_mwh
