"""`crosstide bids result` and `crosstide bids report`."""

import argparse
import re
from functools import cache
from pathlib import Path
from zoneinfo import ZoneInfo

from crosstide.cli.bids.export import DAY_HELP, named_day
from crosstide.cli.operate import Reply, add_remote, read_from, write_to
from crosstide.cli.options import Commands
from crosstide.cli.terminal import print_table
from crosstide.errors import InputError


def register(actions: Commands) -> None:
    show = add_remote(actions, "result", "show the block order that each group cleared", _show)
    show.add_argument("day", type=named_day, metavar="DAY", help=DAY_HELP)
    report = add_remote(actions, "report", "report the exchange's result, and replan", _report)
    report.add_argument("day", type=named_day, metavar="DAY", help=DAY_HELP)
    for flag, name, summary in (
        ("--accepted", "BLOCK", "block orders that were accepted, such as G1-07"),
        ("--rejected", "GROUP", "groups of which no order was accepted, such as G2"),
    ):
        report.add_argument(
            flag, nargs="+", action="extend", default=[], metavar=name, help=summary
        )
    report.add_argument(
        "--revision", type=int, metavar="N", help="also says that this revision was submitted"
    )
    report.add_argument(
        "--volumes",
        type=Path,
        metavar="FILE",
        help="a table of all that cleared in its markets: market, start, end, volume_mw (+ sells)",
    )
    report.add_argument(
        "--withdraw", action="store_true", help="drop all reported results and volumes of the day"
    )


def _show(args: argparse.Namespace) -> None:
    read_from(args, f"/bids/{args.day}/result", _print_result)


def _print_result(reply: Reply) -> None:
    rows = [(each["group"], each["block"] or "none", each["origin"]) for each in reply["groups"]]
    if rows:
        print_table(rows, ("Group", "Accepted", "Origin"), align="lll")
    elif "volumes" not in reply:
        print(f"The orders that count for {reply['day']} have no exclusive groups.")
    if volumes := reply.get("volumes"):
        cleared = [
            (market, each["start"], each["end"], f"{each['volume_mw']:g}")
            for market, periods in volumes.items()
            for each in periods
        ]
        print_table(cleared, ("Market", "Start", "End", "Sold MW"), align="lllr")


def _report(args: argparse.Namespace) -> None:
    pairs = [(block.rpartition("-")[0] or block, block) for block in args.accepted]
    pairs += [(group, None) for group in args.rejected]
    path = f"/bids/{args.day}/result"
    if args.withdraw:
        if pairs or args.volumes or args.revision:
            raise InputError("--withdraw goes with no result and no revision")
        write_to(args, "DELETE", path)
        return
    if not (pairs or args.volumes):
        raise InputError("give --accepted, --rejected or --volumes")
    if len(dict(pairs)) < len(pairs):
        raise InputError("a group is named twice, but it accepts one block at most")
    body = {"accepted": dict(pairs), "revision": args.revision}
    if args.volumes:
        _report_volumes(args, path, body)
    else:
        write_to(args, "POST", path, body)


def _report_volumes(args: argparse.Namespace, path: str, body: dict[str, object]) -> None:
    """Post a result with the file's volumes. A refusal names the file's row."""
    from crosstide.cli.bids.volumes import read_volumes
    from crosstide.cli.client import Client

    zone = cache(lambda: ZoneInfo(Client(args).read("/status")["timezone"]))
    volumes = read_volumes(args.volumes, zone)
    places = [f"{args.volumes}, row {number}: " for number in volumes]
    try:
        write_to(args, "POST", path, body | {"volumes": [*volumes.values()]})
    except InputError as error:
        cause = re.sub(r"volumes\[(\d+)\](\.|: )", lambda n: places[int(n[1]) - 1], str(error))
        raise InputError(cause) from None
