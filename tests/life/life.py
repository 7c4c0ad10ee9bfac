"""The real service and store in a simulated world. Every call to the daemon is judged."""

import contextlib
import math
import shutil
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from crosstide.auctions import AUCTIONS
from crosstide.errors import CrosstideError, InputError, StoreError
from crosstide.model.events import Outage
from crosstide.service import control
from crosstide.service.core import open_service
from crosstide.service.setpoint import current_charge_mwh, current_setpoint
from tests.life.connection import STAND_IN_LOAD_MW
from tests.life.judge import CLOSE_MWH, Cause, Judge, require, when
from tests.life.limits import Conditions, touches
from tests.life.published import read_published
from tests.life.rules import check_after_failure, check_all
from tests.life.world import (
    ABROAD,
    LINK,
    ONE_DAY,
    Battery,
    Markets,
    Settings,
    at_hour_s,
    local,
    parse_s,
)

ACTOR = "life"
STORE_FILES = ("crosstide.db", "crosstide.db-wal", "crosstide.db-shm")


class Drift(NamedTuple):
    """A report within the tolerance that the daemon has not taken, carried on to the present."""

    reported_s: int
    soc_mwh: float


class Rest(NamedTuple):
    """A span in which the controller had no setpoint, and so let the battery rest."""

    start_s: int
    end_s: int


@dataclass
class Life:
    """`battery` does what the plans say, since the daemon can know no better until it is told.

    Where the real battery differs, `drift` or a `Rest` says how.
    """

    folder: Path
    markets: Markets
    settings: Settings
    now_s: int
    battery: Battery = field(default_factory=Battery)
    # By kind and id: all that were declared and not withdrawn.
    events: dict = field(default_factory=dict)
    events_at_backup: dict | None = None
    # By day and group, the block that was reported as accepted, or None.
    results: dict = field(default_factory=dict)
    judge: Judge = field(default_factory=Judge)
    log: list[str] = field(default_factory=list)
    drift: Drift | None = None
    drift_at_backup: Drift | None = None
    backup_s: int = 0
    # The rests that were declared as outages afterwards.
    rests: list[Rest] = field(default_factory=list)
    # When a backup was last restored. The daemon cannot know whether it ran until then.
    restored_s: int = 0
    # When a charge was last measured and taken.
    measured_s: int = 0
    # When the daemon last read its clock, for a tick, a review or a write.
    last_call_s: int | None = None
    # By kind and day, and then by market or reserve: the revision that was submitted.
    submitted: dict = field(default_factory=dict)

    def __post_init__(self):
        self.service, self._open = None, contextlib.ExitStack()
        self.data_dir, self.backup_path = self.folder / "data", self.folder / "backup.db"

    @property
    def today(self):
        return local(self.now_s).date()

    @property
    def open_events(self):
        return {key: e for key, e in self.events.items() if touches(e, self.now_s, math.inf)}

    def gate_s(self, day):
        sheet = self.judge.published["bids"].get(day)
        return min(self.settings.gate_s(day), sheet.gate_s if sheet else math.inf)

    def site_powers_mw(self, at_s):
        """The load and the generation to plan on: as published, or else what stands in."""
        load_mw, generation_mw = (self.markets.at(name, at_s) for name in ("load", "generation"))
        return STAND_IN_LOAD_MW if load_mw is None else load_mw, generation_mw or 0.0

    def note(self, text):
        self.log.append(f"{local(self.now_s):%F %T}  {self.battery.soc_mwh:7.3f} MWh  {text}")

    def setpoint(self):
        return current_setpoint(self.service.store, self.service.config, self.now_s)

    def wait(self, seconds):
        """The battery obeys each setpoint until it runs out, and stands idle without one."""
        end_s, settings = self.now_s + seconds, self.settings
        while self.now_s < end_s:
            setpoint, before_mwh = self.setpoint(), self.battery.soc_mwh
            until = setpoint["valid_until"]
            to_s = min(parse_s(until) if until else at_hour_s(self.today + ONE_DAY), end_s)
            power_mw, seconds = setpoint["power_mw"] or 0.0, to_s - self.now_s
            spare = self._spare(power_mw, to_s) if until and self.markets.has_reserves else None
            self.battery.run(settings, power_mw, self.now_s, to_s, spare)
            self.drift, self.drift_at_backup = (
                each
                and each._replace(soc_mwh=settings.guarded_mwh(each.soc_mwh, power_mw, seconds))
                for each in (self.drift, self.drift_at_backup)
            )
            self.now_s, soc_mwh = to_s, self.battery.soc_mwh
            is_inside = soc_mwh >= min(settings.min_soc_mwh, before_mwh) - CLOSE_MWH
            is_inside &= soc_mwh <= settings.capacity_mwh + CLOSE_MWH
            require(is_inside, 1, f"obeying {setpoint} took the charge to {soc_mwh}")

    def go_down(self, seconds):
        """The daemon is down for this long. Returns any span in which the controller rested."""
        until = self.setpoint()["valid_until"]
        self.note(f"the daemon is down for {seconds} s, with a setpoint that holds until {until}")
        rest_s = parse_s(until) if until else self.now_s
        self.wait(seconds)
        self.restart()
        return Rest(rest_s, self.now_s) if rest_s < self.now_s else None

    def rested_mwh(self, rest):
        """The real charge, if the battery rested in this span and has obeyed ever since."""
        soc_mwh = self.battery.soc_mwh - self.battery.stored_mwh(rest.start_s, self.now_s)
        for part in (each.part(rest.end_s, self.now_s) for each in self.battery.record):
            if part:
                soc_mwh = part.settings.guarded_mwh(
                    soc_mwh, part.power_mw, part.end_s - part.start_s
                )
        return min(max(soc_mwh, 0.0), self.settings.capacity_mwh)

    def declare_rest(self, rest, end_s):
        """Declare a full outage from the start of a rest until `end_s`, which may lie ahead."""
        event = Outage(start_s=rest.start_s, end_s=end_s)
        past = Rest(rest.start_s, min(end_s, self.now_s))
        self.note(
            f"declare an outage from {when(rest.start_s)} until {when(end_s)}, after the fact"
        )
        if self.measured_s < past.end_s:
            self.battery.soc_mwh, self.drift = self.rested_mwh(past), None
        self.battery.rest(*past)
        is_measured = self.measured_s >= past.end_s
        self.battery.replay(past.start_s, self.measured_s if is_measured else self.now_s)
        self.rests.append(past)
        reply = control.declare(self.service, event, "", ACTOR)
        self.events[reply["kind"], reply["id"]] = event
        self._answered(reply, Cause("rest", past))

    def declare_in_vain(self, start_s, end_s):
        """An outage for a past span in which there was a setpoint must be refused."""
        self.note(f"declare an outage from {when(start_s)} until {when(end_s)}, in vain")
        self.last_call_s = self.now_s
        try:
            control.declare(self.service, Outage(start_s=start_s, end_s=end_s), "", ACTOR)
        except InputError:
            self.judge.count(12, "a past outage was refused for time that had its setpoint")
        else:
            require(False, 2, "an outage rewrote time in which there was a setpoint")

    def tick(self):
        self.markets.publish(self.now_s)
        self.note("tick")
        self.service.tick()
        require(self.service.last_error is None, 9, f"the tick failed: {self.service.last_error}")
        self.last_call_s = self.now_s
        self._judged(Cause("tick"))

    def tick_again(self):
        self.note("tick again")
        plans = [f"{plan['day']} for {plan['reason']}" for plan in self.service.tick()]
        require(not plans, 2, f"a tick with nothing new revised {plans}")
        self._judged(Cause("tick"), Cause("nothing"))

    def review(self):
        self.note("review, while the fetch is slow")
        self.service.review()
        self.last_call_s = self.now_s
        self._judged()

    def report(self, soc_mwh):
        """A charge beyond the tolerance becomes the battery's. One within it is a drift."""
        tolerance_mwh = self.settings.tolerance_mwh
        is_noise = abs(soc_mwh - self.battery.soc_mwh) < tolerance_mwh
        self.note(f"report {soc_mwh:.4f} MWh" + ", within the tolerance" * is_noise)
        self.drift = Drift(self.now_s, soc_mwh) if is_noise else None
        if not is_noise:
            self.battery.soc_mwh, self.measured_s = soc_mwh, self.now_s
        reply = control.report_charge(self.service, soc_mwh, None, ACTOR)
        self._answered(reply, Cause("noise", soc_mwh) if is_noise else Cause("report"))

    def declare(self, event):
        end = f"{local(event.end_s):%F %T}" if event.end_s else "further notice"
        if isinstance(event, Outage):
            what = f"an outage of {event.link or 'the battery'} to {event.available_mw} MW"
        else:
            what = f"a block of {event.blocked.model_dump(exclude_defaults=True)}"
        self.note(f"declare {what}, from {local(event.start_s):%F %T} until {end}")
        reply = control.declare(self.service, event, "", ACTOR)
        key = reply["kind"], reply["id"]
        self.events[key] = event
        self._answered(reply, Cause("event", key))
        return key

    def withdraw(self, key):
        self.note(f"withdraw {key[0]} {key[1]}")
        del self.events[key]
        self._answered(control.withdraw(self.service, *key, ACTOR), Cause("withdrawal", key))

    def report_result(self, day, accepted):
        self.note(f"report {accepted} for {day}")
        reply = control.report_result(self.service, day, accepted, None, ACTOR)
        self.results |= {(day, group): block for group, block in accepted.items()}
        self.judge.ledger.keep_reports(day)
        self._answered(reply, Cause("result"))

    def report_awards(self, day, name, volumes_mw, prices):
        """Before the gate, that it is refused is checked too."""
        self.note(f"report awards of {volumes_mw} MW at {prices} for {name} on {day}")
        given, offer = ({name: volumes_mw}, {name: prices}), self.judge.published["offers"][day]
        is_closed, self.last_call_s = self.judge.is_offer_closed(self, day), self.now_s
        try:
            reply = control.report_awards(self.service, day, *given, offer.revision, ACTOR)
        except InputError as error:
            require(not is_closed, 5, f"awards for a binding offer were refused: {error}")
            self.judge.count(4, "awards for an open offer were refused")
            return
        require(is_closed, 4, f"{offer} took awards before its gate")
        self.judge.ledger.infer(offer, self.now_s, self.settings)
        self.judge.ledger.report(offer, name, volumes_mw, prices)
        self._answered(reply, Cause("award"))

    def start(self, marks_gap=True):
        """The time since the setpoint of the last call ran out must be marked as a gap."""
        if marks_gap and self.last_call_s:
            plan = self.judge.published["plan"].get(local(self.last_call_s).date())
            gap_s = plan.at(self.last_call_s).end_s if plan else self.last_call_s
            gap_s = max([gap_s, *(end_s for _, end_s in self.judge.gaps if end_s <= self.now_s)])
            if gap_s < self.now_s:
                self.judge.note_gap(gap_s, self.now_s)
        config = self.settings.config(self.markets)
        self.service = self._open.enter_context(open_service(config, self.data_dir, self._clock))
        self.service.read_clock()  # as `crosstide serve` does at once
        self.judge.forget_fetch()

    def stop(self):
        self._open.close()
        self.service = None

    def restart(self):
        self.note("restart")
        self.stop()
        self.start()

    def reload(self, changes, by_restart=False):
        """Like a step back and a restore, this is judged with the call that follows it."""
        self.note(f"{'restart' if by_restart else 'reload'} with {changes}")
        settings = replace(self.settings, **changes)
        if by_restart:
            self.stop()
        if self._is_refused(settings):
            if by_restart:
                self.start()
            return
        self.settings = settings
        self.battery.soc_mwh = min(self.battery.soc_mwh, settings.capacity_mwh)
        if by_restart:
            self.start()
        else:
            self.service.reconfigure(settings.config(self.markets))
        self.judge.forget_fetch()
        self.judge.causes.append(Cause("reload", tuple(changes)))

    def step_back(self, seconds):
        self.note(f"the clock steps back {seconds} s")
        was_s, self.now_s = self.now_s, self.now_s - seconds
        for key, event in self.events.items():
            if touches(event, was_s, was_s + 1):
                self.events[key] = replace(event, start_s=min(event.start_s, self.now_s))
        self.battery.forget_from(self.now_s)
        self.judge.doubt_gaps_after(self.now_s)
        self.drift, self.drift_at_backup, self.measured_s = None, None, self.now_s
        self.judge.causes.append(Cause("step back"))

    def restore(self):
        """As docs/reference/daemon.md has it. Reports of results are kept.

        An event or a charge that no published document shows is lost.
        """
        self.note("restore the backup")
        self.stop()
        for name in STORE_FILES:
            (self.data_dir / name).unlink(missing_ok=True)
        shutil.copyfile(self.backup_path, self.data_dir / STORE_FILES[0])
        self.events = self._events_after_restore()
        plans, offers = (self.judge.published[kind] for kind in ("plan", "offers"))
        newer = list(filter(self.judge.is_newer_than_backup, plans.values()))
        self.judge.ledger.restore(offers, newer, self.settings)
        if self._is_refused(self.settings):
            self.settings = replace(self.settings, markets=(*self.settings.markets, ABROAD))
        self.drift = self.drift_at_backup if self.measured_s < self.backup_s else None
        self.judge.doubt_gaps_after(self.backup_s)
        self.start(marks_gap=False)
        self.last_call_s, self.restored_s = None, max(self.restored_s, self.now_s)
        self.judge.causes.append(Cause("restore"))

    def back_up(self):
        self.note("back up")
        self.service.store.backup(self.backup_path)
        self.events_at_backup = dict(self.events)
        self.drift_at_backup, self.backup_s = self.drift, self.now_s
        self.judge.ledger.back_up(self.judge.published["offers"])
        self.judge.backed_up = self.judge.published

    def lose_store(self, leaves_empty_file):
        """The start must be refused. Then the store is found again."""
        self.note(f"start with {'a 0-byte' if leaves_empty_file else 'no'} store, and put it back")
        self.stop()
        store, aside = self.data_dir / STORE_FILES[0], self.folder / "aside.db"
        store.rename(aside)
        if leaves_empty_file:
            store.touch()
        for _ in range(2):  # a supervisor tries again
            refusal = self._refusal(self.settings, StoreError)
            require(refusal, 8, "an empty store beside published plans was taken for a new one")
        self.judge.count(8, "an empty store was refused")
        aside.replace(store)
        self.start()

    def leap(self, to_s, restarts, reports):
        """The clock is plainly wrong for an instant, and then returns."""
        self.note(f"the clock leaps to {local(to_s):%F %T} ({restarts=}, {reports=}) and returns")
        days, was_s, self.now_s = self.service.store.documents.days(), self.now_s, to_s
        if restarts:
            self.stop()
            self.start(marks_gap=False)
        self.service.tick()
        require(self.service.last_error, 9, "a tick on a wrong clock gave no error")
        if reports:
            with contextlib.suppress(CrosstideError):
                soc_mwh = min(max(self.battery.soc_mwh, 0), self.settings.capacity_mwh)
                control.report_charge(self.service, soc_mwh, None, ACTOR)
        require(self.service.store.documents.days() == days, 9, "a wrong clock recorded days")
        require(self.setpoint()["power_mw"] is None, 9, "a wrong clock has a setpoint")
        self.judge.count(9, "a wrong clock recorded nothing")
        self.now_s = was_s

    def _events_after_restore(self):
        """The events of the backup and of newer documents, less any that these show withdrawn."""
        published = (each for by_day in self.judge.published.values() for each in by_day.values())
        events, withdrawn = dict(self.events_at_backup), set()
        for document in filter(self.judge.is_newer_than_backup, published):
            for key, listed in document.events.items():
                events.setdefault(key, listed)
                if key not in self.events and (listed.end_s or math.inf) <= self.judge.latest_s:
                    withdrawn.add(key)
        return {key: event for key, event in events.items() if key not in withdrawn}

    def _spare(self, power_mw, end_s):
        """What unpaid blocks leave for reserves, if the battery runs at this power until then."""
        site, soc_mwh = self.settings.site, self.battery.soc_mwh

        def connection_at(at_s):
            return site and site.connection(local(at_s).hour, *self.site_powers_mw(at_s))

        conditions = Conditions(self.settings, list(self.events.values()), connection_at)
        charges_mwh = soc_mwh, soc_mwh + self.settings.stored_mwh(power_mw, end_s - self.now_s)
        return conditions.limits(self.now_s, end_s).spare(self.settings, power_mw, charges_mwh)

    def _follow_drift(self):
        """If the daemon has taken a report within the tolerance, make it the battery's charge."""
        if not self.drift:
            return
        told_mwh = current_charge_mwh(self.service.store, self.service.config, self.now_s)
        real_mwh = min(self.drift.soc_mwh, self.settings.capacity_mwh)
        if (
            told_mwh is None
            or abs(told_mwh - self.battery.soc_mwh) <= abs(told_mwh - real_mwh) + 1e-5
        ):
            return
        self.note(f"the daemon has taken the report of {when(self.drift.reported_s)}")
        self.battery.soc_mwh, self.measured_s, self.drift = real_mwh, self.now_s, None
        self.judge.causes += [Cause("report"), Cause("heeded")]

    def _submit_news(self):
        """Where that is required, submit each open revision, until that leads to no newer one."""
        while self.settings.requires_submission and (news := next(self._unsubmitted(), None)):
            document, names = news
            kind, day, revision = document.kind, document.day, document.revision
            self.note(f"submit {document} for {', '.join(names)}")
            control.report_submission(self.service, AUCTIONS[kind], day, revision, names, ACTOR)
            self.submitted.setdefault((kind, day), {}).update(dict.fromkeys(names, revision))
            self.judge.ledger.keep_reports(day)

    def _unsubmitted(self):
        """Yield tomorrow's offer and sheet, with the names that it is in time for and new to."""
        day = self.today + ONE_DAY
        for kind in AUCTIONS:
            if each := read_published(self.data_dir, kind, self.judge.published[kind]).get(day):
                document, sent = each.document, self.submitted.get((kind, day), {})
                names = {ladder["reserve"] for ladder in document.get("ladders", ())}
                names = names if kind == "offers" else document["markets"].keys()
                in_time = sorted(names - document.get("bound", {}).keys())
                if new := [name for name in in_time if sent.get(name) != each.revision]:
                    yield each, new

    def _clock(self):
        return self.now_s

    def _is_refused(self, settings):
        """Where these settings would orphan an outage, that they are refused is checked too."""
        if ABROAD in settings.markets:
            return False
        ids = [key[1] for key, event in self.open_events.items() if getattr(event, "link", None)]
        if not ids:
            return False
        refusal = self._refusal(settings, InputError)
        require(refusal, 6, f"settings without {LINK} were taken, with outages {ids} open on it")
        is_named = LINK in refusal and any(str(each) in refusal for each in ids)
        require(is_named, 6, f"the refusal names none of outages {ids}: {refusal}")
        self.judge.count(6, "a reload or a start that would orphan an outage was refused")
        return True

    def _refusal(self, settings, error_type):
        config = settings.config(self.markets)
        try:
            if self.service:
                self.service.reconfigure(config)
            else:
                with open_service(config, self.data_dir, self._clock):
                    pass
        except error_type as error:
            return str(error)
        return None

    def _answered(self, reply, cause):
        self.last_call_s, error = self.now_s, reply["replan_error"]
        self._submit_news()
        self._follow_drift()
        if error and self.settings.time_limit_s < 1:
            check_after_failure(self.judge.look_at(self, [cause]))
            return
        require(error is None, 4, f"replanning failed: {error}")
        # A report within the tolerance starts no review, so what came before waits for the next.
        is_reviewed = cause.kind != "noise" or Cause("heeded") in self.judge.causes
        if is_reviewed or not self.judge.causes:
            self._judged(cause, reply=reply)

    def _judged(self, *causes, reply=None):
        self._submit_news()
        self._follow_drift()
        check_all(self.judge.look_at(self, causes, reply))
