"""Commands for a running daemon: status, setpoint, audit, soc, outage and block."""

import argparse
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

from crosstide.cli.options import Commands, Run, add_command, amount
from crosstide.cli.terminal import print_json, print_paragraph, print_table
from crosstide.errors import CrosstideError
from crosstide.service.web.phrases import direction, event_phrase

if TYPE_CHECKING:
    from crosstide.cli.client import Client

Reply = Mapping[str, Any]
Show = Callable[[Reply], None]

_TIME_HELP = "with its offset, as in 2027-01-15T17:00+01:00"
_HELD_HELP = {
    "floor_mwh": "energy to keep above the minimum charge",
    "headroom_mwh": "room to keep below the capacity",
    "charge_mw": "charging power to hold back",
    "discharge_mw": "discharging power to hold back",
}


def register(commands: Commands) -> None:
    _add_reading(commands, "status", "show how the running daemon stands", print_status)
    _add_reading(commands, "setpoint", "show what the battery should be doing now", print_setpoint)

    soc = add_remote(commands, "soc", "report a measured charge, and replan", _report_charge)
    soc.add_argument("soc_mwh", type=amount, metavar="MWH", help="the energy in the cells")
    soc.add_argument("--at", metavar="TIME", help=f"when it was measured, {_TIME_HELP}")

    _register_outage(add_group(commands, "outage", "declare or withdraw an outage or a derating"))
    _register_block(add_group(commands, "block", "call or release an emergency block"))

    audit = add_remote(commands, "audit", "show what operators have told the daemon", _audit)
    audit.add_argument("--limit", type=int, default=20, metavar="N", help="default: the last 20")
    audit.add_argument("--before", type=int, metavar="ID", help="only entries before this one")


def _register_outage(actions: Commands) -> None:
    run = _posting("/outages", "link", "available_mw")
    declare = add_remote(actions, "declare", "declare an outage or a derating, and replan", run)
    declare.add_argument("--link", metavar="NAME", help="default: the battery")
    declare.add_argument(
        "--available-mw", type=amount, metavar="MW", help="the power that remains (default: 0)"
    )
    _add_window(declare)
    _add_ending(actions, "withdraw", "end an outage now, and replan", "outages")


def _register_block(actions: Commands) -> None:
    run = _posting("/blocks", *_HELD_HELP)
    call = add_remote(actions, "call", "hold energy or power back, and replan", run)
    for name, summary in _HELD_HELP.items():
        unit = name.rpartition("_")[2].upper()
        call.add_argument(f"--{name.replace('_', '-')}", type=amount, metavar=unit, help=summary)
    _add_window(call)
    _add_ending(actions, "release", "end a block now, and replan", "blocks")


def add_remote(commands: Commands, name: str, summary: str, run: Run) -> argparse.ArgumentParser:
    parser = add_command(commands, name, summary, run)
    parser.add_argument("--url", help="the daemon's address (default: from daemon.listen)")
    parser.epilog = "The token comes from daemon.token_file or $CROSSTIDE_API_TOKEN."
    return parser


def add_group(commands: Commands, name: str, summary: str) -> Commands:
    parser = commands.add_parser(name, help=summary, description=summary.capitalize())
    return parser.add_subparsers(title="actions", metavar="ACTION", required=True)


def _add_window(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--start", metavar="TIME", help=f"{_TIME_HELP} (default: now)")
    parser.add_argument("--end", metavar="TIME", help="default: until further notice")
    parser.add_argument("--note", metavar="TEXT", help="for the page and the audit trail")


def _add_ending(actions: Commands, name: str, summary: str, folder: str) -> None:
    ending = add_remote(
        actions, name, summary, lambda args: write_to(args, "DELETE", f"/{folder}/{args.id}")
    )
    ending.add_argument("id", type=int, metavar="ID", help="as `list` shows it")
    add_remote(
        actions,
        "list",
        f"list the {folder} in force or still to come",
        lambda args: read_from(args, f"/{folder}", lambda reply: print_events(reply[folder])),
    )


def _add_reading(commands: Commands, name: str, summary: str, show: Show) -> None:
    add_remote(commands, name, summary, lambda args: read_from(args, f"/{name}", show))


def _audit(args: argparse.Namespace) -> None:
    before = "" if args.before is None else f"&before={args.before}"
    read_from(args, f"/audit?limit={args.limit}{before}", print_audit)


def _report_charge(args: argparse.Namespace) -> None:
    write_to(args, "POST", "/soc", {"soc_mwh": args.soc_mwh, "measured_at": args.at})


def _posting(path: str, *names: str) -> Run:
    """Return a command that posts an event to this path, with its options and its window."""
    fields = (*names, "start", "end", "note")
    return lambda args: write_to(args, "POST", path, {key: getattr(args, key) for key in fields})


def read_from(args: argparse.Namespace, path: str, show: Show) -> None:
    _exchange(args, lambda client: client.read(path), show)


def write_to(
    args: argparse.Namespace,
    method: str,
    path: str,
    body: dict[str, Any] | None = None,
    nullable: Collection[str] = (),
) -> None:
    """Send a request and print its reply. A key that is None is left out, unless `nullable`."""
    if body:
        body = {key: each for key, each in body.items() if each is not None or key in nullable}
    reply = _exchange(args, lambda client: client.write(method, path, body), print_change)
    if error := reply.get("replan_error"):
        raise CrosstideError(f"it is stored, so do not repeat it; but replanning failed: {error}")


def _exchange(args: argparse.Namespace, ask: Callable[["Client"], Reply], show: Show) -> Reply:
    from crosstide.cli.client import Client

    client = Client(args)
    reply = ask(client)
    try:
        (print_json if args.json else show)(reply)
    except KeyError as error:
        raise client.stranger(f"its reply has no {error}") from None
    return reply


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
    for name, held_mw in setpoint.get("reserves_mw", {}).items():
        print_paragraph(f"{held_mw:g} MW of {name} is held ready.")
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
    for offer in reply.get("offer_revisions", ()):
        print(f"New offer for {offer['day']}: revision {offer['revision']} ({offer['status']})")
    if not reply["revisions"] and not reply["replan_error"]:
        print("No plan had to change.")
    for warning in reply.get("warnings", ()):
        print_paragraph(f"Warning: {warning}.")


def _change(detail: Reply) -> str:
    if "kind" in detail:
        return _event(detail)
    if "measured_at" in detail:
        return f"Charge of {detail['soc_mwh']:g} MWh, measured at {detail['measured_at']}"
    if "withdrawn" in detail:
        return f"Withdrawn for {detail['day']}: {', '.join(detail['withdrawn']) or 'nothing'}"
    if "accepted" in detail:
        blocks = (block or f"none of {group}" for group, block in detail["accepted"].items())
        volumes = (_energies(market, rows) for market, rows in detail.get("volumes", {}).items())
        return f"Accepted for {detail['day']}: {', '.join((*blocks, *volumes))}"
    if names := detail.get("markets") or detail.get("reserves"):
        what = f"revision {detail['revision']}" if detail["revision"] else "nothing"
        return f"Submitted for {detail['day']}: {what} in {', '.join(names)}"
    if "changes" in detail:
        changed = ", ".join(detail["changes"])
        return f"Revision {detail['revision']} of the settlement of {detail['day']}: {changed}"
    if "awards" in detail:
        held = (
            f"{a['awarded_mw']:g} MW of {a['reserve']} from {a['start']}" for a in detail["awards"]
        )
        return f"Awarded for {detail['day']}: {', '.join(held)}"
    return ", ".join(f"{key} {value!r}" for key, value in detail.items())


def _energies(market: str, volumes: list[Reply]) -> str:
    """Return in words what a market's reported volumes buy and sell."""
    spans = ([datetime.fromisoformat(each[key]) for key in ("start", "end")] for each in volumes)
    sold_mwh = [
        each["volume_mw"] * ((end - start) / timedelta(hours=1))
        for each, (start, end) in zip(volumes, spans, strict=True)
    ]
    bought, sold = (sum(max(sign * each, 0) for each in sold_mwh) for sign in (-1, 1))
    return f"{bought:,.1f} MWh bought and {sold:,.1f} MWh sold in {market}"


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
    if restored_at := status.get("restored_at"):
        yield "Restored", f"at {restored_at}; declare again what was reported after the backup"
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
