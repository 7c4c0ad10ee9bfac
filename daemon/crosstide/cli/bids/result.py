"""`crosstide bids result` and `crosstide bids report`."""

import argparse

from crosstide.cli.bids.export import DAY_HELP, named_day
from crosstide.cli.operate import Reply, add_remote, read_from, write_to
from crosstide.cli.options import Commands
from crosstide.cli.terminal import print_table
from crosstide.errors import InputError


def register(actions: Commands) -> None:
    show = add_remote(actions, "result", "show the block that each group cleared", _show)
    show.add_argument("day", type=named_day, metavar="DAY", help=DAY_HELP)
    report = add_remote(actions, "report", "report the exchange's result, and replan", _report)
    report.add_argument("day", type=named_day, metavar="DAY", help=DAY_HELP)
    for flag, name, summary in (
        ("--accepted", "BLOCK", "blocks that were accepted, such as G1-07"),
        ("--rejected", "GROUP", "groups of which no block was accepted, such as G2"),
    ):
        report.add_argument(
            flag, nargs="+", action="extend", default=[], metavar=name, help=summary
        )
    report.add_argument(
        "--revision", type=int, metavar="N", help="of the sheet that was submitted, as a check"
    )


def _show(args: argparse.Namespace) -> None:
    read_from(args, f"/bids/{args.day}/result", _print_result)


def _print_result(reply: Reply) -> None:
    rows = [(each["group"], each["block"] or "none", each["origin"]) for each in reply["groups"]]
    if rows:
        print_table(rows, ("Group", "Accepted", "Origin"), align="lll")
    else:
        print(f"The sheet for {reply['day']} has no exclusive groups.")


def _report(args: argparse.Namespace) -> None:
    pairs = [(block.rpartition("-")[0] or block, block) for block in args.accepted]
    pairs += [(group, None) for group in args.rejected]
    if not pairs:
        raise InputError("give --accepted, --rejected or both")
    if len(dict(pairs)) < len(pairs):
        raise InputError("a group is named twice, but it accepts one block at most")
    body = {"accepted": dict(pairs), "revision": args.revision}
    write_to(args, "POST", f"/bids/{args.day}/result", body)
