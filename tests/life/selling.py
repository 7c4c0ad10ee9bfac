"""A trader's day with the real service and store, from its first gate until days after its end.

A seed draws a made-up world, and what happens at each of some telling hours. Every call to the
daemon is judged against the trader's own book. To play seeds 0 to 199:

    python -m tests.life.selling 0 200
"""

import contextlib
import random
import shutil
import sys
import traceback
from collections import Counter
from dataclasses import replace
from datetime import UTC, date, datetime, time

import structlog

from crosstide.auctions import AUCTIONS
from crosstide.errors import InputError
from crosstide.model.blocking import Blocked
from crosstide.model.events import EmergencyBlock, Outage
from crosstide.service import control
from crosstide.service.core import open_service
from crosstide.service.setpoint import current_setpoint
from tests.life.connection import Site
from tests.life.judge import require, when
from tests.life.life import STORE_FILES
from tests.life.published import FOLDERS, read_published
from tests.life.selling_book import KINDS, Book, SellingSettings
from tests.life.selling_rules import MARKETS, check_selling
from tests.life.sequences import patience, scratch_folder
from tests.life.shortcuts import sharing_work
from tests.life.world import (
    ABROAD,
    HOME,
    HOUR_S,
    LINK,
    ONE_DAY,
    QUARTER_S,
    RESERVES,
    Battery,
    Feed,
    Markets,
    Reserve,
    at_hour_s,
    day_span_s,
    local,
    parse_s,
)
from tests.support.plans import DAY_PRICES

ACTOR = "trader"
# The clocks change on the first two.
DELIVERY_DAYS = (date(2026, 3, 29), date(2026, 10, 25), date(2026, 6, 10), date(2026, 1, 14))
HOURS_OF_DATA = 9 * 24
LINK_MW = 30.0


class Seller:
    """The daemon, a battery that obeys it, and a trader who keeps a book of what was reported."""

    def __init__(self, markets, settings, day):
        self.markets, self.settings, self.day = markets, settings, day
        self.now_s, self.battery, self.events = at_hour_s(day - ONE_DAY, 6), Battery(), {}
        self.books = {
            each: Book(each, markets, {kind: settings.gates_s(kind, each) for kind in KINDS})
            for each in (day, day + ONE_DAY)
        }
        self.book, self.settlement = self.books[day], None
        self.published = self.before = {kind: {} for kind in FOLDERS}
        # The kinds and numbers of the revisions that the store has, and that its backup has.
        self.stored, self.backed_up = set(), set()
        self.data_dir, self.backup_path = markets.folder / "data", markets.folder / "backup.db"
        self.service, self.running = None, contextlib.ExitStack()
        drawn = {k: v for k, v in vars(settings).items() if v != getattr(SellingSettings, k)}
        self.counts, self.log = Counter(), [str(drawn)]

    def note(self, text):
        self.log.append(f"{when(self.now_s)}  {text}")

    def count(self, case):
        self.counts[case] += 1

    def soc_mwh(self, at_s):
        """Return the battery's charge by then, if it goes on obeying the plans."""
        steps = (step for plan in self.published["plan"].values() for step in plan.steps)
        moved = (
            self.settings.stored_mwh(e.power_mw, e.seconds_in(self.now_s, at_s)) for e in steps
        )
        return self.battery.soc_mwh + sum(moved)

    def wait_until(self, end_s):
        while self.now_s < end_s:
            setpoint = current_setpoint(self.service.store, self.service.config, self.now_s)
            until, midnight_s = setpoint["valid_until"], day_span_s(local(self.now_s).date())[1]
            to_s = min(parse_s(until) if until else midnight_s, end_s)
            self.battery.run(self.settings, setpoint["power_mw"] or 0.0, self.now_s, to_s)
            self.now_s = to_s

    def start(self):
        config = self.settings.config(self.markets)
        opened = open_service(config, self.data_dir, lambda: self.now_s)
        self.service = self.running.enter_context(opened)

    def tick(self, cause="tick"):
        self.note(cause)
        self.markets.publish(self.now_s)
        self.service.tick()
        require(self.service.last_error is None, 9, f"the tick failed: {self.service.last_error}")
        self._judge(cause)

    def back_up(self):
        self.note("back up")
        self.service.store.backup(self.backup_path)
        self.backed_up = set(self.stored)

    def tell(self, cause, request, *arguments):
        """Make a request that the daemon must take, and judge what it leads to."""
        reply = request(self.service, *arguments)
        require(not reply["replan_error"], 4, f"replanning failed: {reply['replan_error']}")
        if cause == "event":
            self.events[reply["kind"], reply["id"]] = arguments[0]
        self._judge(cause)

    def tell_in_vain(self, request, *arguments):
        """Make a request that the daemon must refuse, and that must change nothing."""
        try:
            request(self.service, *arguments)
        except InputError:
            self.count("a report that cannot be true was refused")
        else:
            require(False, 11, f"{request.__name__} took {arguments}")
        self._judge("refusal")

    def some_revision(self, rng, kind, names=()):
        """Return the number of a stored revision that was in time for these names, or None."""
        numbers = sorted(number for each, number in self.stored if each == kind)
        fitting = [each for each in numbers if {*names} <= {*self.book.in_time(kind, each)}]
        return rng.choice(fitting) if fitting else None

    def _judge(self, cause):
        self.before = self.published
        self.published = {k: read_published(self.data_dir, k, self.before[k]) for k in FOLDERS}
        for kind in KINDS:
            for day in self.books.keys() & self.published[kind].keys():
                self.books[day].see(self.published[kind][day], self.now_s, self.settings)
            if latest := self.published[kind].get(self.day):
                self.stored.add((kind, latest.revision))
                self.log[-1] += f"  [{kind} {latest.revision}]"
        if plan := self.published["plan"].get(self.day):
            awards = plan.document.get("bids", {}).get("groups", ())
            self.book.assumed = {e["group"]: e["block"] for e in awards if e["origin"] == "assumed"}
        self.count("calls that were judged")
        check_selling(self, cause)


def submit(seller, rng):
    """Say that any revision was submitted, or none, for one name or for all."""
    book = seller.book
    kind = rng.choice(["bids", "bids", "offers"]) if seller.settings.reserves else "bids"
    number = seller.some_revision(rng, kind) if rng.random() < 0.8 else None
    names = [rng.choice([*book.gates_s[kind]])] if rng.random() < 0.5 else None
    in_time = book.in_time(kind, number) if number else [*book.gates_s[kind]]
    seller.note(f"submit {kind} {number} for {names or 'all'}")
    request = control.report_submission, AUCTIONS[kind], seller.day, number, names, ACTOR
    if names and names[0] not in in_time:
        seller.tell_in_vain(*request)
        return
    settled = book.submitted.keys() & book.bound(kind, seller.now_s)
    book.submit(number, names or [name for name in in_time if name not in settled] or in_time)
    seller.tell("report", *request)


def report_groups(seller, rng):
    """Report the accepted block of some groups of one market, with or without their revision."""
    book, bound = seller.book, seller.book.bound("bids", seller.now_s)
    market = rng.choice(bound or MARKETS)
    number = seller.some_revision(rng, "bids", [market]) if rng.random() < 0.3 else None
    source = book.revisions["bids"][number] if number else book.source("bids", market)
    groups = source.entries("groups", market) if source else []
    if not groups or market not in bound or market in book.volumes:
        submit(seller, rng)
        return
    accepted = {
        group["name"]: rng.choice([None, *(block["name"] for block in group["blocks"])])
        for group in rng.sample(groups, rng.randint(1, len(groups)))
    }
    seller.note(f"report {accepted} in {market}, of revision {number}")
    if number:
        book.submit_with_result("bids", number, [market], seller.now_s)
    book.results |= {(market, name): block for name, block in accepted.items()}
    # Two markets' revisions may use one name. A group's market then tells which of them is meant.
    other = book.source("bids", ABROAD if market == HOME else HOME)
    is_plain = number or (other is source and not book.submitted)
    told = {name if is_plain else f"{market}:{name}": block for name, block in accepted.items()}
    seller.tell("report", control.report_result, seller.day, told, number, ACTOR)


def report_volumes(seller, rng):
    """Report volumes that no sheet advised, or a part of those that would have cleared."""
    book, (start_s, end_s) = seller.book, day_span_s(seller.day)
    market = rng.choice(MARKETS)
    step_s = rng.choice([HOUR_S, HOUR_S, HOUR_S, QUARTER_S])
    firsts_s = rng.sample(range(start_s, end_s - HOUR_S, step_s), rng.randint(1, 5))
    spans = [(at_s, at_s + HOUR_S, rng.choice([-45, -20, -5, 0, 8, 25, 60])) for at_s in firsts_s]
    if rng.random() < 0.4:
        cleared_mw, share = book.cleared_mw(market).items(), rng.choice([0.5, 1])
        spans = [(s, s + HOUR_S, mw * share) for s, mw in cleared_mw if s % HOUR_S == 0] or spans
    periods = [{"start": _iso(a), "end": _iso(b), "volume_mw": mw} for a, b, mw in spans]
    number = seller.some_revision(rng, "bids", [market]) if rng.random() < 0.3 else None
    shown = [(f"{local(a):%R}", round(mw, 2)) for a, _, mw in spans]
    seller.note(f"report hours of {shown} in {market}, of revision {number}")
    request = control.report_result, seller.day, {}, number, ACTOR, [(market, e) for e in periods]
    if market not in book.bound("bids", seller.now_s):
        seller.tell_in_vain(*request)
        return
    if number:
        book.submit_with_result("bids", number, [market], seller.now_s)
    book.volumes[market] = periods
    seller.tell("report", *request)


def report_awards(seller, rng):
    book = seller.book
    if not seller.settings.reserves:
        submit(seller, rng)
        return
    name = rng.choice(seller.settings.reserves).name
    ladders = book.last_before_gate("offers", name).entries("ladders", name)
    powers_mw = [rng.choice([None, 0.0, 5.0, 10.0]) for _ in ladders[1:]] + [rng.choice([0.0, 5.0])]
    number = seller.some_revision(rng, "offers", [name]) if rng.random() < 0.4 else None
    seller.note(f"report awards of {powers_mw} MW for {name}, of revision {number}")
    request = control.report_awards, seller.day, {name: powers_mw}, {}, number, ACTOR
    if name not in book.bound("offers", seller.now_s):
        seller.tell_in_vain(*request)
        return
    if number:
        book.submit_with_result("offers", number, [name], seller.now_s)
    for ladder, power_mw in zip(ladders, powers_mw, strict=True):
        if power_mw is not None:
            book.awarded_mw[name, parse_s(ladder["start"])] = power_mw
    seller.tell("report", *request)


def revise_forecast(seller, rng):
    name = rng.choice([*MARKETS, *(each.name for each in seller.settings.reserves[:1])])
    feed = seller.markets.series[f"{name}_good" if name in MARKETS else f"{HOME}_good"]
    feed.values = [round(value + rng.uniform(-40, 40), 2) for value in feed.values]
    seller.markets.write()
    seller.tick("a new forecast")


def declare(seller, rng):
    """Declare an outage or a block within the delivery day."""
    first_s, last_s = day_span_s(seller.day)
    hour_s = rng.randrange(max(first_s, seller.now_s - seller.now_s % HOUR_S), last_s, HOUR_S)
    end_s = min(hour_s + rng.choice([1, 3, 8, 24]) * HOUR_S, last_s - HOUR_S)
    window = {"start_s": max(hour_s, seller.now_s), "end_s": end_s}
    if end_s <= window["start_s"]:
        return
    event = rng.choice(
        [
            Outage(**window, available_mw=rng.choice([0.0, 25.0])),
            Outage(**window, available_mw=rng.choice([0.0, 10.0]), link=LINK),
            EmergencyBlock(**window, blocked=Blocked(floor_mwh=rng.choice([20.0, 50.0]))),
            EmergencyBlock(**window, blocked=Blocked(discharge_mw=15.0)),
        ]
    )
    seller.note(f"declare {event}, from {when(event.start_s)} until {when(end_s)}")
    seller.tell("event", control.declare, event, "", ACTOR)


def withdraw(seller, rng):
    """Withdraw an event. A backup follows, since a restore could bring the event back."""
    if keys := [key for key, each in seller.events.items() if each.end_s > seller.now_s]:
        key = rng.choice(keys)
        seller.note(f"withdraw {key}")
        del seller.events[key]
        seller.tell("withdrawal", control.withdraw, *key, ACTOR)
        seller.back_up()


def reload(seller, rng):
    """Change a setting. A backup follows, since no published file holds a sheet's terms."""
    settings = seller.settings
    changes = rng.choice(
        [
            {"requires_submission": not settings.requires_submission},
            {"link_efficiency": rng.choice([0.9, 0.95, 1.0])},
            {"levy_eur_per_mwh": settings.levy_eur_per_mwh + 10},
            {"link_capacity": None if settings.link_capacity == "bought" else "bought"},
            {"discharge_mw": rng.choice([35.0, 45.0])},
            {"markets_with_groups": rng.choice([(HOME,), (ABROAD,)])},
        ]
    )
    seller.note(f"change {changes}")
    seller.settings = replace(settings, **changes)
    seller.service.reconfigure(seller.settings.config(seller.markets))
    seller.tick("reload")
    seller.back_up()


def restart(seller, _):
    seller.running.close()
    seller.start()
    seller.tick("restart")


def restore(seller, _):
    """Restore the backup. Of later revisions, only the latest and the submitted ones come back."""
    seller.running.close()
    for name in STORE_FILES:
        (seller.data_dir / name).unlink(missing_ok=True)
    shutil.copyfile(seller.backup_path, seller.data_dir / STORE_FILES[0])
    book, kept = seller.book, set(seller.backed_up)
    for kind in KINDS:
        submitted = (book.submitted.get(name) for name in book.gates_s[kind])
        kept |= {(kind, each) for each in (max(book.revisions[kind], default=0), *submitted)}
    seller.stored &= kept
    seller.start()
    # The other stateful test judges which events a restore keeps.
    listed = seller.service.store.operations.describe_events_after(seller.now_s)
    keys = {(each["kind"], each["id"]) for each in listed}
    seller.events = {key: each for key, each in seller.events.items() if key in keys}
    seller.tick("restore")


def back_up(seller, _):
    seller.back_up()


_UPKEEP = {restart: 1, restore: 2, reload: 1.5, back_up: 0.5}
_RESULTS = {report_groups: 3, report_volumes: 2, report_awards: 2}
# The weight of each happening before the last gate of the bids, until the day ends, and after it.
WHILE_OPEN = {submit: 5, revise_forecast: 4, declare: 3, withdraw: 0.5, **_UPKEEP}
WHILE_OPEN |= {report_groups: 2, report_volumes: 1, report_awards: 1}
WHILE_BOUND = {submit: 5, declare: 2, withdraw: 0.5, **_RESULTS, **_UPKEEP}
AFTERWARDS = {submit: 4, **_RESULTS, **_UPKEEP}


def _stops(rng, day):
    """Yield each time at which the daemon is called, and the weights of what may happen then."""
    eve_s, (start_s, end_s) = at_hour_s(day - ONE_DAY, 6) - 6 * HOUR_S, day_span_s(day)
    for hours in (7.5, rng.choice([8.5, 10.7]), rng.choice([10.9, 11.3, 11.98])):
        yield eve_s + int(hours * HOUR_S), WHILE_OPEN
    yield eve_s + int(rng.choice([12.1, 13.5, 13.5]) * HOUR_S), WHILE_BOUND
    yield eve_s + 16 * HOUR_S, WHILE_BOUND
    # One in seven of these times is moved into the day's last step.
    at_s = rng.randrange(start_s + 60, end_s - HOUR_S, 60)
    yield (at_s if at_s % 7 else end_s - 20 * 60), WHILE_BOUND
    yield end_s + 30, AFTERWARDS
    if rng.random() < 0.5:
        yield end_s + rng.randint(1, 5) * 24 * HOUR_S + 14 * HOUR_S, AFTERWARDS


def _some_late_prices(rng, day):
    """Return the markets whose prices are late, and until when: the day's start or its end."""
    return rng.choice([(), (), (), (), (HOME,), (ABROAD,)]), rng.choice(day_span_s(day))


def _some_settings(rng):
    reserves = [Reserve(RESERVES[0]), Reserve(RESERVES[1], 10.0, "up", gate_hour=9)]
    reserves[1] = reserves[1]._replace(gate_hour=rng.choice([9, 15]))
    return SellingSettings(
        is_bidding=True,
        forecast="good",
        requires_submission=rng.random() < 0.35,
        has_separate_gates=rng.random() < 0.6,
        link_capacity=rng.choice([None, "bought", "bought", "spare"]),
        gate_abroad=time(10, 50),
        link_mw=LINK_MW,
        rent_eur_per_mwh=rng.choice([None, None, 3.0]),
        levy_eur_per_mwh=rng.choice([0.0, 4.0]),
        exclusive_groups=rng.choice([0, 2, 2]),
        blocks_per_group=4,
        markets_with_groups=rng.choice([(HOME,), (ABROAD,), MARKETS, MARKETS]),
        reserves=tuple(reserves[: rng.choice([0, 0, 1, 2])]),
        site=Site(45.0, 55.0, import_fee_eur_per_mwh=4.0) if rng.random() < 0.2 else None,
        time_limit_s=20.0,
    )


def _some_markets(folder, rng, day):
    """Make up hourly series. The link's flow may be known before the gates, or only after them."""
    start_s, hours = at_hour_s(day - ONE_DAY), range(HOURS_OF_DATA)

    def feed(values, due_hour=0):
        return Feed(start_s, HOUR_S, [round(value, 2) for value in values], due_hour)

    series = {"per_eur": 0.85}
    for market, scale, due_hour in ((HOME, 1, 13), (ABROAD, 0.85, 11)):
        prices = [scale * DAY_PRICES[h % 24] + rng.uniform(-30, 30) for h in hours]
        series[market] = feed(prices, due_hour)
        series[f"{market}_good"] = feed(each + rng.uniform(-15, 15) for each in prices)
    for name in RESERVES:
        series[name] = feed((rng.uniform(0, 50) for _ in hours), rng.choice([9, 9, 16]))
    for name in ("import_rent", "export_rent"):
        series[name] = feed(max(rng.uniform(-3, 8), 0) for _ in hours)
    flows_mw = [rng.choice([0, 0, 0, 0.5, 1, -1]) * LINK_MW for _ in hours]
    series["flow"] = feed(flows_mw, rng.choice([0, 15]))
    series["load"] = feed(rng.uniform(2, 10) for _ in hours)
    series["generation"] = feed(max(20 - 4 * abs(h % 24 - 13), 0) for h in hours)
    return Markets(folder, series)


def _iso(at_s):
    return f"{datetime.fromtimestamp(at_s, UTC):%FT%TZ}"


def play(seed):
    """Play one seed, and return how often each check had something to judge."""
    rng = random.Random(f"selling {seed}")
    day, settings = rng.choice(DELIVERY_DAYS), _some_settings(rng)
    with scratch_folder() as folder, sharing_work(), patience(3600):
        seller = Seller(_some_markets(folder, rng, day), settings, day)
        try:
            seller.markets.publish(seller.now_s)
            seller.start()
            seller.tick()
            seller.back_up()
            late, until_s = _some_late_prices(random.Random(f"late {seed}"), day)
            for at_s, weights in [*_stops(rng, day)]:
                seller.wait_until(at_s)
                for market in late:
                    seller.markets.series[market].is_late = at_s < until_s
                seller.tick()
                for happening in rng.choices([*weights], [*weights.values()], k=rng.randint(1, 3)):
                    happening(seller, rng)
        except Exception as error:
            error.add_note("\n".join([f"seed {seed}", *seller.log]))
            raise
        finally:
            seller.running.close()
    return seller.counts


def main(first, end):
    """Play a range of seeds, print each failure and the counts, and return whether any failed."""
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    counts, failed = Counter(), []
    for seed in range(first, end):
        try:
            counts += play(seed)
        except Exception:
            failed.append(seed)
            traceback.print_exc(limit=-3)
    lines = [f"{count:7}  {case}" for case, count in sorted(counts.items())]
    sys.stdout.write("\n".join([*lines, f"Failed seeds: {failed or 'none'}\n"]))
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
