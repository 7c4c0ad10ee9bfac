"""`crosstide bids submitted` and `crosstide offers submitted`."""

import argparse
from functools import partial

from crosstide.cli.bids.export import DAY_HELP, named_day
from crosstide.cli.operate import Reply, add_remote, read_from, write_to
from crosstide.cli.options import Commands
from crosstide.cli.terminal import print_table
from crosstide.errors import InputError

_ORIGINS = {
    "assumed": "assumed",
    "submitted": "submitted",
    "unconfirmed": "not confirmed",
    "reported": "volumes reported",
}


def register(actions: Commands, folder: str, noun: str) -> None:
    """Add the action for `bids` and a market, or for `offers` and a reserve."""
    summary = "say which revision went to the exchange; with no option, show what is known"
    parser = add_remote(actions, "submitted", summary, partial(_run, folder, noun))
    parser.add_argument("day", type=named_day, metavar="DAY", help=DAY_HELP)
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--revision", type=int, metavar="N", help="the one that was submitted")
    which.add_argument("--none", action="store_true", help="nothing was submitted")
    parser.add_argument(
        f"--{noun}",
        dest="names",
        action="append",
        metavar="NAME",
        help=f"only for this {noun}; may be repeated",
    )


def _run(folder: str, noun: str, args: argparse.Namespace) -> None:
    path = f"/{folder}/{args.day}/submission"
    if args.none or args.revision is not None:
        body = {"revision": args.revision, f"{noun}s": args.names}
        write_to(args, "POST", path, body, nullable=["revision"])
    elif args.names:
        raise InputError(f"--{noun} goes with --revision or --none")
    else:
        read_from(args, path, partial(_print_gates, noun))


def _print_gates(noun: str, reply: Reply) -> None:
    print(f"The latest revision for {reply['day']} is {reply['revision']}.\n")
    rows = [
        (
            each["name"],
            each["gate_closure"] + (" (closed)" if each["is_binding"] else ""),
            str(each["revision"] or "none"),
            _ORIGINS.get(each["origin"], each["origin"]),
            "yes" if each["differs"] else "",
        )
        for each in reply["gates"]
    ]
    print_table(rows, (noun.capitalize(), "Gate", "Counts", "Known as", "Differs"), align="lllll")
