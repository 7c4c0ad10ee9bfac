"""What the rules remember, and the moment that they are shown."""

import math
import random
import re
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

from crosstide.service.metrics.exposition import render
from tests.life.awards import Ledger
from tests.life.connection import STAND_IN_LOAD_MW
from tests.life.limits import Conditions
from tests.life.oracle import Start
from tests.life.published import FOLDERS, read_published, with_blocks
from tests.life.world import ABROAD, HOUR_S, ONE_DAY, at_hour_s, local

CLOSE_MWH, CLOSE_MW, CLOSE_EUR = 0.005, 0.001, 0.05
# These may cut a running step. Market data never may.
OWN_STATE = (
    *("report", "event", "withdrawal", "reload", "restore", "step back"),
    *("result", "award", "site", "rest"),
)


class BrokenRuleError(AssertionError):
    def __init__(self, rule, message):
        super().__init__(f"rule {rule}: {message}")
        self.rule = rule


def require(is_kept, rule, message):
    if not is_kept:
        raise BrokenRuleError(rule, message)


def when(at_s):
    return f"{local(at_s):%F %T}"


class Cause(NamedTuple):
    """Something that has happened since the last look."""

    kind: str
    subject: Any = None


@dataclass
class Judge:
    causes: list[Cause] = field(default_factory=list)
    # Whether the daemon has fetched since its last start or reload.
    has_fetched: bool = False
    # By kind and day, as they were last published.
    published: dict = field(default_factory=lambda: {kind: {} for kind in FOLDERS})
    # As `published`, when the backup was made.
    backed_up: dict = field(default_factory=dict)
    was_restored: bool = False
    settlements: dict = field(default_factory=dict)
    # By day, the settings that its sheet was last made under.
    terms: dict = field(default_factory=dict)
    # With separate gates, by day: the last sheet before the gate abroad, and its settings.
    last_abroad: dict = field(default_factory=dict)
    # The latest time that the daemon has been shown. A gate before it has closed.
    latest_s: int = 0
    bound_days: set = field(default_factory=set)
    bound_abroad: set = field(default_factory=set)
    bound_offers: set = field(default_factory=set)
    ledger: Ledger = field(default_factory=Ledger)
    # By day, the awards that bound at the last look.
    binding_awards: dict = field(default_factory=dict)
    # The spans of steps that the battery's own state has changed, each with its cause.
    forced: list = field(default_factory=list)
    # The days and markets whose prices the daemon has had the chance to fetch.
    seen_prices: set = field(default_factory=set)
    # The site's load and generation as the daemon last fetched them, by name and hour.
    site_values: dict = field(default_factory=dict)
    # Those of them that plans were made on, which are all that a new start knows until it fetches.
    planned_site_values: dict = field(default_factory=dict)
    # From a restore until the next fetch, the daemon may have older values than those.
    is_site_stale: bool = False
    # The hours whose load or generation was corrected, or may have been lost, once they had begun.
    corrected_hours_s: set = field(default_factory=set)
    # By day, when its first plan was published, and under which settings.
    first_planned: dict = field(default_factory=dict)
    # The spans with no setpoint, and the days whose plans were live in them.
    gaps: list = field(default_factory=list)
    days_with_gaps: set = field(default_factory=set)
    # The days with a gap that a restore or a step back of the clock may have undone.
    days_in_doubt: set = field(default_factory=set)
    # The days that foresight cannot be compared with, since settings, events or the clock changed.
    disturbed_days: set = field(default_factory=set)
    # How often each check had something to find, by rule and case.
    counts: Counter = field(default_factory=Counter)
    looks: int = 0

    def count(self, rule, case):
        self.counts[rule, case] += 1

    def look_at(self, life, causes, reply=None):
        before, causes, self.causes = self.published, [*self.causes, *causes], []
        self.published = {k: read_published(life.data_dir, k, before[k]) for k in FOLDERS}
        self.has_fetched |= Cause("tick") in causes
        self.was_restored |= Cause("restore") in causes
        self.latest_s, self.looks = max(self.latest_s, life.now_s), self.looks + 1
        self.bound_days |= {d for d in self.published["bids"] if life.gate_s(d) <= life.now_s}
        if life.settings.has_separate_gates:
            gates_s = {d: life.settings.market_gate_s(ABROAD, d) for d in self.published["bids"]}
            self.bound_abroad |= {day for day, gate_s in gates_s.items() if gate_s <= life.now_s}
        for day in self.published["plan"]:
            self.first_planned.setdefault(day, (life.now_s, life.settings))
        self._follow_awards(life, causes)
        self._follow_site(life, causes)
        for day, plan in self.published["plan"].items() if self.has_fetched else ():
            if plan is not before["plan"].get(day):
                values = self.site_values.items()
                self.planned_site_values |= {k: v for k, v in values if local(k[1]).date() == day}
        if any(cause.kind in ("reload", "restore", "step back", "result") for cause in causes):
            self.disturbed_days |= self.bound_days
        return Moment(life, causes, before, reply)

    def is_newer_than_backup(self, published):
        old = self.backed_up[published.kind].get(published.day)
        return old is None or old.revision != published.revision

    def note_gap(self, start_s, end_s):
        self.gaps.append((start_s, end_s))
        plans = self.published["plan"].values()
        live = {plan.day for plan in plans if plan.start_s < end_s and start_s < plan.end_s}
        self.days_with_gaps |= live
        self.causes += [Cause("gap")] if live else []

    def gaps_of(self, plan):
        return [gap for gap in self.gaps if plan.start_s < gap[1] and gap[0] < plan.end_s]

    def doubt_gaps_after(self, at_s):
        late = (gap for gap in self.gaps if gap[1] > at_s)
        self.days_in_doubt |= {
            local(s).date() for gap in late for s in (*range(*gap, HOUR_S), gap[1])
        }

    def is_offer_closed(self, life, day):
        """By its own gate, by an earlier one in the settings, or because the day's bids bind."""
        offer = self.published["offers"].get(day)
        gate_s = min(life.settings.offer_gate_s(day), offer.gate_s if offer else float("inf"))
        return gate_s <= life.now_s or day in self.bound_offers or day in self.bound_days

    def _follow_awards(self, life, causes):
        """An award that binds or changes is the battery's own state, whoever told of it."""
        offers = self.published["offers"]
        self.bound_offers |= {day for day in offers if self.is_offer_closed(life, day)}
        if Cause("tick") in causes:
            self.ledger.fetch(life.markets, life.today)
        final = {day for day, each in self.settlements.items() if each["status"] == "final"}
        unsettled = self.published["bids"].keys() - final
        for day in self.bound_offers & {life.today, life.today + ONE_DAY, *unsettled}:
            self.ledger.infer(offers[day], life.now_s, life.settings)
        before = self.binding_awards
        self.binding_awards = {day: self.ledger.awards(offers[day]) for day in self.bound_offers}
        if before != self.binding_awards:
            causes.append(Cause("award"))

    def _follow_site(self, life, causes):
        """A new load or generation is the battery's own state too, once it has been fetched."""
        self.is_site_stale |= Cause("restore") in causes
        if not (life.settings.site and Cause("tick") in causes):
            return
        hours_s = range(at_hour_s(life.today), at_hour_s(life.today + 2 * ONE_DAY), HOUR_S)
        values = {
            (name, at_s): life.markets.at(name, at_s)
            for name in ("load", "generation")
            for at_s in hours_s
        }
        news = [key for key, value in values.items() if value != self.site_values.get(key)]
        if any(at_s + HOUR_S > life.now_s for _, at_s in news):
            causes.append(Cause("site"))
        begun = (key for key in news if key[1] <= self.latest_s)
        self.corrected_hours_s |= {key[1] for key in begun if self.site_values.get(key) is not None}
        self.site_values |= values
        self.is_site_stale = False

    def forget_fetch(self):
        self.has_fetched, self.ledger.prices = False, {}


class Moment:
    """Just after a call to the daemon."""

    def __init__(self, life, causes, before, reply):
        self.life, self.judge, self.causes, self.before = life, life.judge, causes, before
        self.now_s, self.today, self.tomorrow = life.now_s, life.today, life.today + ONE_DAY
        self.settings, self.markets, self.store = life.settings, life.markets, life.service.store
        self.plans, self.sheets, self.offers = (self.judge.published[kind] for kind in FOLDERS)
        self.awards = {day: self.judge.ledger.awards(each) for day, each in self.offers.items()}
        held = (each for awards in self.awards.values() for each in awards if each.power_mw)
        self.events = [*life.events.values(), *(each.as_block(self.settings) for each in held)]
        self.conditions = Conditions(self.settings, self.events, self._connection)
        self.reply, self.count, self._counted = reply, self.judge.count, set()
        # A running step or product keeps what it began with, so many checks start here.
        self.next_hour_s = self.now_s + -self.now_s % HOUR_S

    def count_once(self, rule, case):
        if (rule, case) not in self._counted:
            self._counted.add((rule, case))
            self.count(rule, case)

    def follows(self, *kinds):
        return any(cause.kind in kinds for cause in self.causes)

    @cached_property
    def has_news(self):
        return bool(self.follows(*OWN_STATE) or self.changed("plan"))

    @cached_property
    def setpoint(self):
        return self.life.setpoint()

    @cached_property
    def metrics(self):
        text = render(self.life.service).decode()
        return {k: float(v) for k, v in re.findall(r"^crosstide_(\S+) (\S+)$", text, re.MULTILINE)}

    def is_sampled(self, share):
        """True for this share of all moments, and always for the same ones."""
        return random.Random(f"{self.now_s} {self.life.battery.soc_mwh:.2f}").random() < share

    @property
    def rests(self):
        """The outages that have just been declared for time that has passed."""
        return [cause.subject for cause in self.causes if cause.kind == "rest"]

    @property
    def fixed_spans_s(self):
        """The past, up to any rest that has just been declared. No revision changes its money.

        What follows a rest ran from another charge, and is judged with the rest itself.
        """
        return [(0, min([self.now_s, *(rest.start_s for rest in self.rests)]))]

    @cached_property
    def live_plans(self):
        """Today's and tomorrow's, as far as there are any."""
        days = (self.today, self.tomorrow) if self.today in self.plans else ()
        return [self.plans[day] for day in days if day in self.plans]

    @cached_property
    def open_sheet(self):
        return None if self.is_closed(self.tomorrow) else self.sheets.get(self.tomorrow)

    def is_closed(self, day):
        """A step back of the clock opens a gate again only if there was no sheet to bind."""
        return self.life.gate_s(day) <= self.now_s or day in self.judge.bound_days

    def is_offer_closed(self, day):
        return self.judge.is_offer_closed(self.life, day)

    def binding_sheet(self, day):
        return self.sheets.get(day) if self.is_closed(day) else None

    def awarded(self, day):
        """The day's binding sheet, with the blocks that its plan says were accepted."""
        sheet, awards = self.sheets[day], self.plans[day].document["bids"].get("groups")
        # The steps have only what could be delivered of a market that was already bound.
        if not (awards or sheet.document.get("bound")):
            return sheet
        return with_blocks(sheet, self.terms_of(day), {each["block"] for each in awards or ()})

    def awards_at(self, day, at_s):
        awards = self.awards.get(day, ())
        return {each.reserve: each for each in awards if each.start_s <= at_s < each.end_s}

    def conditions_of(self, published):
        """A sheet or an offer forecasts a load that is not out, where a plan takes the stand-in."""
        return self.conditions if published.kind == "plan" else self._forecast[published.kind]

    def without_awards(self, *more):
        """The conditions under what operators declared and these further events, but no awards."""
        return Conditions(self.settings, [*self.life.events.values(), *more], self._connection)

    def limits_within(self, published, step):
        """The limits at each instant from which they change in the rest of a step.

        These go by the events' exact windows, so that no rounding of them can excuse a fault.
        """
        from_s, conditions = (
            max(step.start_s, self.now_s),
            self.conditions_of(published),
        )
        opening_s = [e.start_s for e in self.events if from_s < e.start_s < step.end_s]
        return [conditions.limits(at_s, at_s + 1) for at_s in (from_s, *opening_s)]

    def ready_bands_mwh(self, published):
        """The bands at midnight that later blocks and limits justify, by each guess at the site.

        Values that are not known repeat the day's own, by the clock or by the hours since midnight.
        """
        if not self.settings.site:
            return [self.conditions.ready_band_mwh(published.end_s)]
        if not (self.judge.has_fetched and self.has_site_of(self.tomorrow)):
            return [(math.inf, -math.inf)]  # it may have older values for the next day, or none
        day_s, start_s = published.end_s - published.start_s, published.start_s
        guesses = (
            lambda at_s: at_hour_s(published.day, local(at_s).hour),
            lambda at_s: start_s + (at_s - start_s) % day_s,
        )
        sites = (partial(self._connection, source=published, repeating=each) for each in guesses)
        later = (Conditions(self.settings, self.events, each) for each in sites)
        return [each.ready_band_mwh(published.end_s) for each in later]

    def has_site_of(self, day):
        """Whether the daemon has asked for the day's load yet. A request does not wait for it."""
        return ("load", at_hour_s(day)) in self.judge.site_values

    def site_known_until_s(self, start_s, end_s):
        """The end of this span, or else its first hour whose load the daemon does not know."""
        if not self.settings.site:
            return end_s
        known = self.judge.site_values if self.judge.has_fetched else {}
        unknown_s = (s for s in range(start_s, end_s, HOUR_S) if known.get(("load", s)) is None)
        return min(next(unknown_s, end_s), at_hour_s(self.tomorrow + ONE_DAY))

    @cached_property
    def _forecast(self):
        sources = {"bids": self.sheets.get(self.tomorrow), "offers": self.offers.get(self.tomorrow)}
        return {
            kind: Conditions(self.settings, self.events, partial(self._connection, source=source))
            for kind, source in sources.items()
        }

    def _connection(self, hour_s, source=None, repeating=None):
        """The site in this hour, as the daemon can know it."""
        if not self.settings.site:
            return None
        clock, at_s = local(hour_s), hour_s
        if clock.date() > self.tomorrow:
            at_s = repeating(hour_s) if repeating else at_hour_s(self.tomorrow, clock.hour)
        judge, source = self.judge, source or self.plans.get(local(at_s).date())
        is_stated = source is not None and source.start_s <= at_s < source.end_s
        is_stored = is_stated and source.kind == "plan" and not judge.has_fetched
        values = judge.planned_site_values if is_stored else judge.site_values
        load_mw = values.get(("load", at_s), 0.0)
        powers_mw = (
            STAND_IN_LOAD_MW if load_mw is None else load_mw,
            values.get(("generation", at_s), 0.0),
        )
        is_forecast = is_stated and source.kind != "plan" and values.get(("load", at_s)) is None
        if is_forecast or (is_stated and judge.is_site_stale):
            powers_mw = source.at(at_s + HOUR_S - 1).site_powers_mw or (0.0, 0.0)
        return self.settings.site.connection(clock.hour, *powers_mw)

    def terms_of(self, day):
        """The settings that give a day its markets, links, rents and link efficiencies."""
        return self.judge.terms[day] if day in self.sheets else self.settings

    def changed(self, kind):
        """The old revision, or None, and the new one."""
        old = self.before[kind]
        days = self.judge.published[kind].items()
        return [(old.get(day), each) for day, each in days if old.get(day) is not each]

    def soc_mwh(self, at_s):
        """The simulated battery's charge by then, if it goes on obeying."""
        steps = (step for plan in self.live_plans for step in plan.after(self.now_s))
        stored_mwh = self.settings.stored_mwh
        moved = (stored_mwh(step.power_mw, step.seconds_in(self.now_s, at_s)) for step in steps)
        return self.life.battery.soc_mwh + sum(moved)

    def charges_by_step(self, plan):
        """Yield each coming step, with the obeying battery's charge at both ends of its rest."""
        soc_mwh = self.start_of(plan.day).soc_mwh
        for step in plan.after(self.now_s):
            seconds = step.seconds_in(self.now_s, step.end_s)
            end_mwh = soc_mwh + self.settings.stored_mwh(step.power_mw, seconds)
            yield step, (soc_mwh, end_mwh)
            soc_mwh = end_mwh

    def start_of(self, day):
        """The true state from which the rest of today, or tomorrow, is run."""
        if day == self.today:
            return Start(self.life.battery.soc_mwh, self.life.battery.drawn_mwh(day))
        return Start(self.soc_mwh(at_hour_s(day)))
