"""The daemon's replies, for people."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from crosstide.cli.terminal import print_paragraph, print_table
from crosstide.service.web.phrases import direction, event_phrase

Reply = Mapping[str, Any]


def print_status(status: Reply) -> None:
    state = "stalled" if status["stalled"] else "ready" if status["ready"] else "not ready"
    label = " (synthetic data)" if status["synthetic"] else ""
    print(f"crosstide {status['version']} is {state}{label}\n")
    for name, value in _status_lines(status):
        print_paragraph(value, f"{name:<13}")


def print_setpoint(setpoint: Reply) -> None:
    power_mw = setpoint["power_mw"]
    if power_mw is None:
        print(f"There is no setpoint: {setpoint['day']} has no plan yet.")
        return
    label = " (synthetic data)" if setpoint["synthetic"] else ""
    print(f"{power_mw:g} MW, {direction(power_mw)}, until {setpoint['valid_until']}{label}")
    markets = ", ".join(f"{name} {mw:g} MW" for name, mw in setpoint["markets_mw"].items())
    print_paragraph(f"{markets}. The charge is then {setpoint['end_soc_mwh']:g} MWh.")
    print(f"From revision {setpoint['revision']} of {setpoint['day']} ({setpoint['status']}).")


def print_events(events: Sequence[Reply]) -> None:
    for event in events:
        print_paragraph(_event(event))
    if not events:
        print("There are none.")


def print_audit(trail: Reply) -> None:
    rows = [
        (str(entry["id"]), entry["at"], entry["actor"], entry["action"], _change(entry["detail"]))
        for entry in trail["entries"]
    ]
    if not rows:
        print("The audit trail has no entries.")
        return
    print_table(rows, ("Id", "Time", "Actor", "Action", "Detail"), align="rllll")
    if trail["next"]:
        print(f"\nFor older entries, add --before {rows[-1][0]}.")


def print_change(reply: Reply) -> None:
    print_paragraph(_change(reply))
    for plan in reply["revisions"]:
        print(f"Replanned {plan['day']}: revision {plan['revision']} ({plan['status']})")
    for sheet in reply.get("bid_revisions", ()):
        print(f"New bids for {sheet['day']}: revision {sheet['revision']} ({sheet['status']})")
    if not reply["revisions"] and not reply["replan_error"]:
        print("No plan had to change.")
    for warning in reply.get("warnings", ()):
        print_paragraph(f"Warning: {warning}.")


def _change(detail: Reply) -> str:
    if "kind" in detail:
        return _event(detail)
    if "measured_at" in detail:
        return f"Charge of {detail['soc_mwh']:g} MWh, measured at {detail['measured_at']}"
    return ", ".join(f"{key} {value!r}" for key, value in detail.items())


def _event(event: Reply) -> str:
    window = f"from {event['start']} until {event['end'] or 'further notice'}"
    when = f"ended at {event['withdrawn_at']}" if event["withdrawn_at"] else window
    note = f" ({event['note']})" if event["note"] else ""
    return f"{event['kind'].capitalize()} {event['id']}: {event_phrase(event)}, {when}{note}"


def _status_lines(status: Reply) -> Iterator[tuple[str, str]]:
    yield "Today", _plan(status["today"])
    yield "Tomorrow", _plan(status["tomorrow"])
    yield "Started", status["started_at"]
    yield "Last review", status["last_review_at"] or "none has finished"
    if status["review_error"]:
        yield "Review", f"FAILED: {status['review_error']}"
    if status["reload_error"]:
        yield "Reload", f"REFUSED: {status['reload_error']}"
    yield "Writes", "on" if status["writes_enabled"] else "off: no token is set"
    for source in status["sources"]:
        state = f"FAILING: {source['failure']}" if source["failure"] else "ok"
        yield "Source", f"{source['source']}, {source['series']}: {state}"
    for queue in status["deliveries"]:
        state = f"{queue['pending']} waiting" if queue["pending"] else "up to date"
        error = f"; FAILING: {queue['last_error']}" if queue["last_error"] else ""
        yield "Delivery", f"{queue['channel']}: {state}{error}"
    for queue in status["parked_deliveries"]:
        kept = f"{queue['pending']} kept until {queue['kept_until']}"
        yield "Delivery", f"{queue['channel']}: no longer configured; {kept}"
    for event in (*status["outages"], *status["blocks"]):
        yield "Open", _event(event)


def _plan(plan: Reply | None) -> str:
    if plan is None:
        return "no plan yet"
    name = f"{plan['day']}, revision {plan['revision']}, {plan['status']}"
    return f"{name}: {plan['revenue_eur']:,.2f} EUR, {plan['cycles']:.2f} cycles"
