"""What may happen to a daemon, aimed at the places where events meet.

Each takes a life and a source of chance, and may call the daemon more than once.
"""

from crosstide.model.blocking import Blocked
from crosstide.model.events import EmergencyBlock, Outage
from tests.life.connection import Site
from tests.life.world import (
    ABROAD,
    DAY_S,
    HOME,
    HOUR_S,
    LINK,
    ONE_DAY,
    QUARTER_S,
    RESERVES,
    Reserve,
    at_hour_s,
    local,
)

# No wait is longer, since the hours between two events teach little.
LONGEST_WAIT_S = 5 * HOUR_S


def pass_time(life, rng):
    """A little, or to just either side of a step's edge, the gate, the auction or midnight."""
    now_s, tomorrow = life.now_s, life.today + ONE_DAY
    marks_s = [life.gate_s(tomorrow), at_hour_s(life.today, 13), at_hour_s(tomorrow)] * 2
    marks_s += [now_s + step_s - now_s % step_s for step_s in (QUARTER_S, HOUR_S)]
    marks_s += [at_s for e in life.open_events.values() for at_s in (e.start_s, e.end_s) if at_s]
    if life.markets.has_reserves:
        # The gate, the hour of the results, and the edge of a block.
        marks_s += [life.settings.offer_gate_s(tomorrow)] * 4
        marks_s += [at_hour_s(life.today, hour) for hour in (9, 9, 16)]
    waits_s = [mark_s + rng.choice([-20, -1, 0, 1, 60]) - now_s for mark_s in marks_s]
    waits_s = [each for each in waits_s if 0 < each <= LONGEST_WAIT_S]
    life.wait(rng.choice(waits_s if waits_s and rng.random() < 0.4 else [0, 1, 10, 47, 300, 1300]))


def tick(life, rng):
    life.tick()
    if rng.random() < 0.3:
        life.tick_again()


def sleep(life, rng):
    """The daemon is down, or does not get to tick, and the controller follows its last plans."""
    life.wait(rng.choice([2 * HOUR_S, 2 * HOUR_S, 7 * HOUR_S, 7 * HOUR_S, DAY_S + 600]))
    if rng.random() < 0.5:
        life.restart()
    _go_on(life, rng)


def downtime(life, rng):
    """The daemon is down, and the controller rests. The operator then says so, in some way."""
    if life.last_call_s != life.now_s:
        life.tick()
    to_midnight_s = at_hour_s(life.today + ONE_DAY) - life.now_s
    rest = life.go_down(rng.choice([1500, 2 * HOUR_S, 6 * HOUR_S, to_midnight_s + 5000]))
    life.tick()
    if rest is None:
        return
    life.wait(rng.choice([0, 0, 40, 400]))
    way = rng.choice(["outage", "outage", "outage", "longer outage", "both", "charge"])
    if way in ("both", "charge"):
        life.report(life.rested_mwh(rest))
    if way != "charge" and not life.drift:
        life.declare_rest(rest, life.now_s + 1800 if way == "longer outage" else rest.end_s)


def false_rest(life, rng):
    """An outage is declared for the last hour, though the controller had its setpoint then.

    The daemon must know that, which it does not for the time before a restore.
    """
    life.tick()
    ends_s = [life.restored_s, *(end_s for _, end_s in life.judge.gaps)]
    if max(ends_s) <= life.now_s - HOUR_S:
        life.declare_in_vain(life.now_s - HOUR_S, life.now_s - rng.choice([0, 600]))


def late_day(life, rng):
    """A day is delivered on its forecast, and its home prices come only once it is over."""
    feed, sheets = life.markets.series[HOME], life.judge.published["bids"]
    days = [day for day in (life.today, life.today + ONE_DAY) if day in sheets]
    days = [day for day in days if feed.at(at_hour_s(day)) is None]
    if not days:
        life.tick()
        return
    life.note(f"the home prices of {days[0]} will come only after that day")
    feed.is_late = True
    if days[0] not in life.judge.published["plan"]:
        life.wait(max(at_hour_s(days[0]) - 600 - life.now_s, 0))
        life.tick()
    life.wait(at_hour_s(days[0] + ONE_DAY) + rng.choice([5, HOUR_S]) - life.now_s)
    for each in life.markets.feeds.values():
        each.is_late = False
    life.tick()


def report(life, rng):
    capacity_mwh = life.settings.capacity_mwh
    near_mwh = life.battery.soc_mwh + rng.choice([-1, 1]) * rng.uniform(1, 12)
    soc_mwh = rng.choice([near_mwh, near_mwh, rng.uniform(0, capacity_mwh), 0, capacity_mwh])
    life.report(min(max(round(soc_mwh, 3), 0), capacity_mwh))


def misreport(life, rng):
    """A wrong charge, and soon afterwards the true one."""
    capacity_mwh, true_mwh = life.settings.capacity_mwh, life.battery.soc_mwh
    life.report(0.0 if true_mwh > capacity_mwh / 2 else capacity_mwh)
    wrong_by_mwh = life.battery.soc_mwh - true_mwh
    life.wait(rng.choice([0, 10, 10, 200]))
    life.report(min(max(life.battery.soc_mwh - wrong_by_mwh, 0), capacity_mwh))


def meter(life, rng):
    """A stream of reports that are right, to within the tolerance if there is one."""
    for _ in range(3 if life.settings.tolerance_mwh else 1):
        life.wait(10)
        soc_mwh = life.battery.soc_mwh + life.settings.tolerance_mwh * rng.uniform(-0.9, 0.9)
        life.report(min(max(soc_mwh, 0), life.settings.capacity_mwh))


def drift(life, rng):
    """A report within the tolerance, before or after the call of a block that is barely met."""
    settings, sign = life.settings, rng.choice([-1, -1, 1])
    order = rng.choice(["no block", "block first", "block after"])

    def call_tight_block():
        start_s = life.now_s + rng.choice([0, 0, HOUR_S - life.now_s % HOUR_S])
        above_mwh = max(life.battery.soc_mwh - settings.min_soc_mwh, 10.0)
        free_mwh = max(settings.capacity_mwh - life.battery.soc_mwh, 10.0)
        held = Blocked(floor_mwh=above_mwh) if sign < 0 else Blocked(headroom_mwh=free_mwh)
        life.declare(EmergencyBlock(start_s=start_s, end_s=start_s + 2 * HOUR_S, blocked=held))

    if order == "block first":
        call_tight_block()
    off_mwh = sign * settings.tolerance_mwh * rng.choice([0.03, 0.5, 0.97, 0.97])
    life.report(min(max(life.battery.soc_mwh + off_mwh, 0), settings.capacity_mwh))
    life.wait(rng.choice([0, 20, 320]))
    if order == "block after":
        call_tight_block()
    elif life.drift:
        life.tick()


def outage(life, rng):
    link = rng.choice([None, None, LINK]) if ABROAD in life.settings.markets else None
    event = Outage(**_window(life, rng), link=link, available_mw=rng.choice([0, 0, 20]))
    _declare(life, rng, event)


def block(life, rng):
    share = life.settings.capacity_mwh / 100
    held = rng.choice(
        [
            *({"floor_mwh": share * percent} for percent in (30, 60, 90, 90)),
            *({"headroom_mwh": share * percent} for percent in (30, 70)),
            {"discharge_mw": 30, "floor_mwh": share * 20},
            {"charge_mw": 35},
        ]
    )
    _declare(life, rng, EmergencyBlock(**_window(life, rng), blocked=Blocked(**held)))


def block_tomorrow(life, rng):
    """Much is blocked on the next day, early or late, and today has to end within reach of it."""
    start_s = at_hour_s(life.today + ONE_DAY, rng.choice([0, 1, 2, 3, 7, 20, 20]))
    share = life.settings.capacity_mwh / 100
    held = rng.choice([{"floor_mwh": 80 * share}] * 2 + [{"headroom_mwh": 75 * share}])
    life.declare(EmergencyBlock(start_s=start_s, end_s=start_s + HOUR_S, blocked=Blocked(**held)))


def outage_before_block(life, rng):
    """A block opens just as an outage ends, so its energy must be bought or sold well before."""
    start_s = life.now_s - life.now_s % HOUR_S + rng.choice([3, 4, 6]) * HOUR_S
    end_s = start_s + rng.choice([2, 5]) * HOUR_S
    life.declare(Outage(start_s=start_s, end_s=end_s))
    if rng.random() < 0.7:
        held = Blocked(floor_mwh=rng.choice([0.4, 0.7]) * life.settings.capacity_mwh)
        life.declare(EmergencyBlock(start_s=end_s, end_s=end_s + HOUR_S, blocked=held))


def site_news(life, rng):
    """A late load arrives, or the load or the generation is corrected for some hours."""
    if (feed := life.markets.series["load"]).is_late:
        life.note("the late load arrives")
        feed.is_late = False
    else:
        name = rng.choice(["load", "load", "load", "generation"])
        feed, site = life.markets.series[name], life.settings.site
        limit_mw = site.import_mw if name == "load" else site.export_mw
        value_mw = rng.choice([0.0, limit_mw - 4, limit_mw - 4, limit_mw + 6])
        from_s = life.now_s - life.now_s % HOUR_S + rng.choice([0, 0, 0, 1, 3, 12]) * HOUR_S
        first, hours = (from_s - feed.start_s) // HOUR_S, rng.choice([1, 2, 4])
        life.note(f"the {name} is {value_mw} MW for {hours} h from {local(from_s):%F %T}")
        feed.values[first : first + hours] = [value_mw] * hours
        life.markets.write()
    life.tick()


def some_site(rng):
    return Site(
        import_mw=rng.choice([30.0, 30.0, 60.0]),
        export_mw=rng.choice([30.0, 60.0, 60.0]),
        tight_hours=rng.choice([(), (18,), (18,), (0, 1), (12, 13)]),
        tight_import_mw=rng.choice([0.0, 0.0, 12.0]),
        tight_export_mw=rng.choice([60.0, 60.0, 10.0]),
        import_fee_eur_per_mwh=rng.choice([0.0, 12.0, 12.0]),
        export_fee_eur_per_mwh=rng.choice([0.0, 2.0]),
        is_curtailable=rng.random() < 0.75,
    )


def withdraw(life, rng):
    if life.open_events:
        life.withdraw(rng.choice(list(life.open_events)))
    else:
        rng.choice([outage, block])(life, rng)


def report_result(life, rng):
    """Any block, or none, for some of a binding sheet's groups."""
    sheets = life.judge.published["bids"]
    days = [day for day in (life.today, life.today + ONE_DAY) if life.gate_s(day) <= life.now_s]
    days = [day for day in days if day in sheets and sheets[day].document.get("groups")]
    if not days:
        life.tick()
        return
    groups = sheets[day := rng.choice(days)].document["groups"]
    accepted = {
        group["name"]: rng.choice([None, *[rng.choice(group["blocks"])["name"]] * 2])
        for group in rng.sample(groups, rng.randint(1, len(groups)))
    }
    life.report_result(day, accepted)


def report_awards(life, rng):
    """For some blocks: nothing, a part, or more than was offered; with or without prices."""
    offers = life.judge.published["offers"]
    days = [day for day in (life.today, life.today + ONE_DAY) if day in offers]
    days = [day for day in days if offers[day].document["ladders"]]
    if not days:
        life.tick()
        return
    day = rng.choice(days)
    names = [each["reserve"] for each in offers[day].document["ladders"]]
    name = rng.choice(names)
    volumes_mw = [rng.choice([None, 0.0, 10.0, 20.0]) for _ in range(names.count(name) - 1)]
    volumes_mw.insert(rng.randint(0, len(volumes_mw)), rng.choice([0.0, 7.0, 20.0]))
    prices = [rng.choice([None, None, 12.5]) for _ in volumes_mw]
    life.report_awards(day, name, volumes_mw, prices)


def correct_results(life, rng):
    """A reserve's late results arrive, or else all those of today and tomorrow are corrected."""
    feed = life.markets.series[name := rng.choice([RESERVES[0], *RESERVES])]
    life.note(f"the results of {name} " + ("arrive" if feed.is_late else "are corrected"))
    if not feed.is_late:
        first = (at_hour_s(life.today) - feed.start_s) // feed.step_s
        feed.values[first:] = reserve_prices(rng, len(feed.values) - first)
        life.markets.write()
    feed.is_late = False
    life.tick()


def reserve_prices(rng, hours):
    """Made up, in EUR per MW and hour: some blocks sell nothing, some a part, and some all."""
    blocks = [rng.choice([0.0, 2.0, 6.5, 15.0, 60.0]) for _ in range(0, hours, 8)]
    return [blocks[hour // 8] for hour in range(hours)]


def some_reserves(rng):
    """Never more than the least rating and capacity that a reload leaves."""
    first = Reserve(
        RESERVES[0],
        max_mw=rng.choice([10.0, 20.0, 20.0]),
        direction=rng.choice(["both", "both", "up", "down"]),
        block_hours=rng.choice([4, 8, 8, 12]),
        sustain_minutes=rng.choice([30.0, 30.0, 75.0]),
        gate_hour=rng.choice([8, 8, 8, 8, 7, 10]),
    )
    second = Reserve(RESERVES[1], 10.0, "up", block_hours=12, gate_hour=9)
    return rng.choice([(first,), (first,), (first,), (first, second)])


def reload_reserves(life, rng):
    """They are added, changed or taken out."""
    reserves = () if life.settings.reserves and rng.random() < 0.5 else some_reserves(rng)
    life.reload({"reserves": reserves}, by_restart=rng.random() < 0.25)
    _go_on(life, rng)
    if not reserves:
        # A result must still be fetched, though its reserve is no longer configured.
        life.markets.series[RESERVES[0]].is_late = False
        life.wait(max(at_hour_s(life.today, 9) - life.now_s, 0))
        life.tick()


def correct(life, rng):
    """Late prices arrive, or else some that were published are corrected."""
    if late := [feed for feed in life.markets.feeds.values() if feed.is_late]:
        life.note("late prices arrive")
        rng.choice(late).is_late = False
    else:
        name = rng.choice(life.settings.markets)
        if life.settings.forecast and rng.random() < 0.3:
            name += f"_{life.settings.forecast}"
        move_prices(life, rng, name)
    life.tick()


def reload(life, rng):
    changes, by_restart = _changes(life, rng), rng.random() < 0.25
    if changes.get("markets") == (HOME,) and rng.random() < 0.35:
        life.declare(Outage(**_window(life, rng), link=LINK, available_mw=rng.choice([0, 20])))
    elif life.settings.forecast and _is_before_gate(life) and rng.random() < 0.3:
        changes = {"forecast": None}
    life.reload(changes, by_restart)
    _go_on(life, rng)


def starve_solver(life, rng):
    """An outage comes while no solve has the time to succeed."""
    usual_s = life.settings.time_limit_s
    life.reload({"time_limit_s": 1e-9})
    life.declare(Outage(**_window(life, rng), available_mw=rng.choice([0, 20])))
    life.reload({"time_limit_s": usual_s})
    life.tick()


def restart(life, rng):
    life.restart()
    _go_on(life, rng)


def restore(life, rng):
    """Of a backup that something has happened since."""
    if life.events_at_backup is None or rng.random() < 0.3:
        life.back_up()
        news = [report, outage, block, *[report_awards] * 2 * life.markets.has_reserves]
        rng.choice(news)(life, rng)
        life.wait(rng.choice([0, 40, 1000]))
    life.restore()
    plan = life.judge.published["plan"].get(life.today)
    # A report in a day's last step is in no plan of that day, so it is lost and must be repeated.
    if rng.random() < 0.15 or (plan and plan.steps[-1].start_s <= life.now_s):
        life.report(min(max(life.battery.soc_mwh, 0), life.settings.capacity_mwh))
    life.tick()


def lose_store(life, rng):
    life.lose_store(leaves_empty_file=rng.random() < 0.6)
    _go_on(life, rng)


def step_back(life, rng):
    """Within a day of the latest time so far, and not to before the first plan."""
    if life.last_call_s != life.now_s:
        life.tick()
    first_s = at_hour_s(min(life.judge.published["plan"]))
    most_s = life.now_s - max(first_s, life.judge.latest_s - 23 * HOUR_S)
    since_gate_s = life.now_s - life.gate_s(life.today + ONE_DAY)
    seconds = rng.choice([5, 90, 1500, 2 * HOUR_S, 2 * HOUR_S, 20 * HOUR_S, since_gate_s + 300])
    if life.markets.has_reserves and rng.random() < 0.5:
        seconds = life.now_s - life.settings.offer_gate_s(life.today + ONE_DAY) + 300
    if 0 < seconds <= most_s:
        life.step_back(seconds)
        if rng.random() < 0.2:
            life.restart()
        _go_on(life, rng)


def leap(life, rng):
    # The daemon reckons the true time by the monotonic clock, which a driven wait does not move.
    if life.last_call_s != life.now_s:
        life.tick()
    to_s = rng.choice([HOUR_S, life.now_s + 365 * DAY_S, life.now_s - 400 * DAY_S])
    has_final_plan = any(
        each.document["status"] == "final" for each in life.judge.published["plan"].values()
    )
    if to_s == HOUR_S or to_s > life.now_s or has_final_plan:
        life.leap(to_s, restarts=rng.random() < 0.25, reports=rng.random() < 0.4)
    life.tick()


WEIGHTS = {
    tick: 2,
    sleep: 0.5,
    downtime: 2.5,
    false_rest: 0.2,
    report: 4,
    misreport: 2,
    meter: 1.5,
    outage: 3,
    block: 5,
    block_tomorrow: 2,
    outage_before_block: 2,
    withdraw: 2,
    correct: 3,
    reload: 5,
    starve_solver: 0.6,
    restart: 0.7,
    restore: 1.3,
    lose_store: 0.5,
    step_back: 1.5,
    leap: 0.8,
}


def choose(rng, weights):
    return rng.choices(list(weights), list(weights.values()))[0]


def happen(life, rng, weights=WEIGHTS):
    pass_time(life, rng)
    settings, more = life.settings, {}
    if life.judge.published["bids"]:
        # Reloads are what tries a promise.
        more |= {reload: 2 * weights[reload], late_day: 2}
    if settings.exclusive_groups:
        more[report_result] = 8
    if life.markets.has_reserves:
        more |= {report_awards: 6, correct_results: 3, reload_reserves: 4}
    if settings.site:
        more[site_news] = 9
    if settings.tolerance_mwh:
        more[drift] = 5
    # A weight that was given as 0 stays so.
    choose(rng, weights | {key: n for key, n in more.items() if weights.get(key) != 0})(life, rng)


def _go_on(life, rng):
    """An operator may come before the first fetch, or while it hangs."""
    chance = rng.random()
    if chance < 0.6:
        life.tick()
    elif chance < 0.75:
        life.review()
    else:
        rng.choice([outage, block])(life, rng)


def _is_before_gate(life):
    return life.now_s < life.gate_s(life.today + ONE_DAY)


def _window(life, rng):
    now_s, midnight_s = life.now_s, at_hour_s(life.today + ONE_DAY)
    next_quarter_s = now_s + QUARTER_S - now_s % QUARTER_S
    soon_s = [now_s + rng.randrange(1, 2 * HOUR_S), next_quarter_s + rng.randrange(8) * QUARTER_S]
    tomorrow_s = midnight_s + rng.choice([0, 2 * QUARTER_S, 7 * HOUR_S, 17 * HOUR_S])
    start_s = rng.choice([now_s, now_s, *soon_s, soon_s[1], tomorrow_s])
    length_s = rng.choice([500, HOUR_S, 2 * HOUR_S, 7000, DAY_S, None])
    return {"start_s": start_s, "end_s": length_s and start_s + length_s}


def _declare(life, rng, event):
    key = life.declare(event)
    if rng.random() < 0.2:
        life.wait(rng.choice([0, 30, 400]))
        life.withdraw(key)


def move_prices(life, rng, name):
    """For two hours, from the running step or later. What bids have begun to deliver is left."""
    feed, from_s = life.markets.series[name], life.now_s
    if life.judge.published["bids"]:
        latest_s = max(from_s, life.judge.latest_s)
        from_s = latest_s + HOUR_S - latest_s % HOUR_S
    from_s += rng.choice([0, 0, 14 * HOUR_S])
    first, by_eur = (from_s - feed.start_s) // feed.step_s, rng.choice([-90, 60, 150])
    life.note(f"{name} is changed by up to {by_eur}, from {local(from_s):%F %T}")
    for index in range(first, min(first + 2 * HOUR_S // feed.step_s, len(feed.values))):
        feed.values[index] = round(feed.values[index] + by_eur * rng.uniform(0.3, 1), 2)
    life.markets.write()


def _changes(life, rng):
    settings = life.settings

    def other(name, *values):
        return {name: rng.choice([each for each in values if each != getattr(settings, name)])}

    has_abroad = ABROAD in settings.markets
    choices = [
        *[{"markets": (HOME,) if has_abroad else (HOME, ABROAD)}] * (3 if has_abroad else 1),
        other("discharge_mw", 50.0, 20.0),
        other("charge_mw", 50.0, 25.0),
        other("capacity_mwh", 100.0, 70.0),
        other("cell_efficiency", 0.96, 0.9),
        other("max_cycles", None, 1.0, 50.0),
        other("standing_floor_mwh", 0.0, 50.0),
        other("lookahead_hours", 0, 6),
    ]
    if settings.site:
        choices += [
            {"site": some_site(rng)._replace(is_curtailable=settings.site.is_curtailable)}
        ] * 3
    if has_abroad:
        choices += [
            other("rent_eur_per_mwh", 0.0, 5.0, 30.0),
            other("levy_eur_per_mwh", 0.0, 15.0),
            other("link_efficiency", 0.975, 0.85),
        ]
    if not (settings.is_bidding or life.judge.published["bids"]):
        return rng.choice(choices)
    choices += [{"is_bidding": not settings.is_bidding}] * 4
    if settings.exclusive_groups:
        choices += [other("exclusive_groups", 0, 2, 5)] * 3
    if f"{HOME}_good" in life.markets.series:
        choices += [other("forecast", None, None, "good", "wrong")] * (
            6 if _is_before_gate(life) else 1
        )
    return rng.choice(choices)
