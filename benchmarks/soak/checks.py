"""What must hold after a soak. Each check gives its faults as sentences."""

import bisect
import hashlib
import json
from collections import Counter
from datetime import date, time
from itertools import groupby

from benchmarks.soak.world import fingerprint
from crosstide.documents.offer import document_csv
from crosstide.model.calendar import HOUR_S, ONE_DAY, day_span_s, instant_s, iso_utc, parse_utc_s
from crosstide.output import json_text
from tests.support.driven import BRUSSELS

# A millionth of the capacity, as in the check of each plan.
TOLERANCE_MWH = 1e-4
_FOLDERS = {"plans": "plan", "bids": "bids", "offers": "offers"}


class History:
    """Every stored document, in the order in which they were made."""

    def __init__(self, store, awards=None) -> None:
        self.fingerprints, self.rewritten, self.wrong_awards = [], [], []
        self.latest, self.file_digests, self.setpoints = {}, {}, {}
        self._awards = awards
        for kind, day, number in store.execute(
            "SELECT kind, day, revision FROM documents ORDER BY rowid"
        ):
            self._add(kind, store.documents.get(date.fromisoformat(day), number, kind))

    def _add(self, kind: str, document: dict) -> None:
        day = document["day"]
        if kind == "plan":
            self.rewritten += rewritten_past(self.latest.get((kind, day)), document)
            self.setpoints[day, document["revision"]] = {
                step["start"]: (step["power_mw"], step.get("FCR_reserve_mw"))
                for step in document["steps"]
            }
        if self._awards:
            self.wrong_awards += self._awards.faults(
                kind, document, self.latest.get(("offers", day))
            )
        self.latest[kind, day] = document
        self.fingerprints.append(fingerprint(kind, document))
        for suffix, text in (("json", json_text(document)), ("csv", document_csv(kind, document))):
            self.file_digests.setdefault((kind, f"{day}.{suffix}"), []).append(_hash(text.encode()))


class FileWatch:
    """Notes what the published files hold, at moments when no daemon is there to repair them."""

    def __init__(self, data_dir) -> None:
        self._data_dir, self._stamps = data_dir, {}
        self.seen, self._last = set(), {}

    def look(self) -> bool:
        """Says whether a write was under way."""
        paths = [path for name in _FOLDERS for path in (self._data_dir / name).glob("*")]
        self._leftovers = [path.name for path in paths if path.name.startswith(".")]
        for path in paths:
            status = path.stat()
            stamp = status.st_ino, status.st_mtime_ns, status.st_size
            if path.name not in self._leftovers and self._stamps.get(path) != stamp:
                key, digest = (_FOLDERS[path.parent.name], path.name), _hash(path.read_bytes())
                self._stamps[path], self._last[key] = stamp, digest
                self.seen.add((key, digest))
        return bool(self._leftovers)

    def faults(self, history: History):
        for key, digest in self.seen:
            if digest not in history.file_digests.get(key, ()):
                yield f"{key}: the file was torn, or held what the store does not"
        for key, digests in history.file_digests.items():
            if self._last.get(key) != digests[-1]:
                yield f"{key}: the file is not the latest revision"
        yield from (f"{name} was left behind" for name in self._leftovers)


def missing_plans(plans, days):
    by_day = {plan["day"]: plan["steps"] for plan in plans}
    for day in days:
        steps = by_day.get(str(day), [])
        start, end = map(iso_utc, day_span_s(day, BRUSSELS))
        if [start, *(step["end"] for step in steps)] != [*(step["start"] for step in steps), end]:
            yield f"{day}: there is no plan whose steps cover the day"


def missing_offers(history: History, days, ticks_s):
    """Where a review ended between the start of the day before and the gate at 08:00."""
    for day in days:
        opens_s, gate_s = (instant_s(day - ONE_DAY, time(hour), BRUSSELS) for hour in (0, 8))
        had_chance = bisect.bisect_left(ticks_s, opens_s) < bisect.bisect_left(ticks_s, gate_s)
        if had_chance and ("offers", str(day)) not in history.latest:
            yield f"{day}: there is no offer, though a review came before its gate"


def chain_breaks(plans, battery, measurements, ticks_s):
    """Run a battery on the plans' power alone, setting it to each measurement when it is taken.

    The plans must state that battery's charge, except between a measurement and the end of the
    step in which the daemon could next replan. They may jump only onto it.
    """
    true_mwh = stated_mwh = battery["initial_soc_mwh"]
    waiting, excused_until_s = list(measurements), 0
    for plan in plans:
        jump_mwh = plan["start_soc_mwh"] - stated_mwh
        for step in plan["steps"]:
            at_s, end_s = parse_utc_s(step["start"]), parse_utc_s(step["end"])
            while waiting and waiting[0][0] <= at_s:
                true_mwh, excused_until_s = waiting[0][1], _next(ticks_s, waiting.pop(0)[0])
            jump_mwh += step["soc_correction_mwh"]
            must_agree = abs(jump_mwh) > TOLERANCE_MWH or at_s > excused_until_s
            if must_agree and abs(stated_mwh + jump_mwh - true_mwh) > TOLERANCE_MWH:
                yield f"{step['start']}: starts at {stated_mwh + jump_mwh}, not {true_mwh} MWh"
                true_mwh = stated_mwh + jump_mwh
            moved_mwh = _moved_mwh(battery, step["power_mw"], end_s - at_s)
            if abs(stated_mwh + jump_mwh + moved_mwh - step["soc_mwh"]) > TOLERANCE_MWH:
                yield f"{step['start']}: the charge does not follow from the power"
            while waiting and waiting[0][0] < end_s:
                at_s, true_mwh = waiting.pop(0)
                excused_until_s = _next(ticks_s, at_s)
            moved_mwh = _moved_mwh(battery, step["power_mw"], end_s - at_s)
            lowest_mwh = min(true_mwh, battery["min_soc_mwh"])
            true_mwh = min(max(true_mwh + moved_mwh, lowest_mwh), battery["capacity_mwh"])
            stated_mwh, jump_mwh = step["soc_mwh"], 0.0


def rewritten_past(earlier, later):
    if later["revision"] != (earlier["revision"] + 1 if earlier else 1):
        yield f"{later['day']}: revision {later['revision']} is out of sequence"
    past = [s for s in (earlier["steps"] if earlier else ()) if s["end"] <= later["created_at"]]
    if later["steps"][: len(past)] != past:
        yield f"{later['day']}: revision {later['revision']} changed steps that had passed"


def delivery_faults(name, inbox, sent):
    """Only the document in hand may be repeated, though a restarted broker repeats several."""
    arrived = list(dict.fromkeys(inbox)) if name == "mqtt" else [key for key, _ in groupby(inbox)]
    if arrived != sent:
        lost, strange = set(sent) - set(arrived), set(arrived) - set(sent)
        yield f"{name}: {len(lost)} lost, {len(strange)} not in the store, or the order is wrong"


def wrong_setpoints(setpoints, history: History):
    known = [each for each in setpoints if each["revision"]]
    for each in known:
        planned = history.setpoints.get((each["day"], each["revision"]), {})
        told = each["power_mw"], each.get("reserves_mw", {}).get("FCR")
        if planned.get(each["valid_from"]) != told:
            yield f"the setpoint from {each['valid_from']} is not its plan's"
    order = list(dict.fromkeys((each["valid_from"], each["revision"]) for each in known))
    if not known or order != sorted(order):
        yield "there were no setpoints, or an older one followed a newer"


def forgotten_requests(store, acknowledged):
    paths = {"report_charge": "soc", "declare_outage": "outages", "call_block": "blocks"}
    paths["report_awards"] = "awards"
    audited = Counter((at_s, paths.get(action)) for _, at_s, _, action, _ in _audit(store))
    for at_s, path in Counter(acknowledged) - audited:
        yield f"{iso_utc(at_s)}: an acknowledged request to {path} is not in the audit trail"


def log_faults(log: str, secrets):
    if any(secret in log for secret in secrets):
        yield "a secret is in the log"
    for line in log.splitlines():
        is_ours = line.startswith("{") and line.endswith("}")
        if not is_ours or json.loads(line)["level"] == "error" or "unexpected " in line:
            yield f"the log says: {line[:600]}"


def _audit(store):
    return store.execute("SELECT id, at_s, actor, action, detail FROM audit")


def _next(ticks_s, at_s):
    return ticks_s[min(bisect.bisect_right(ticks_s, at_s), len(ticks_s) - 1)]


def _moved_mwh(battery, power_mw, seconds):
    share = battery["charge_efficiency"] if power_mw < 0 else 1 / battery["discharge_efficiency"]
    return -power_mw * share * seconds / HOUR_S


def _hash(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()
