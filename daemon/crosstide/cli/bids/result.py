"""`crosstide bids result` and `crosstide bids report`."""

import argparse
import math
from collections.abc import Mapping
from pathlib import Path

from crosstide.cli.bids.export import DAY_HELP, named_day
from crosstide.cli.operate import Reply, add_remote, read_from, write_to
from crosstide.cli.options import Commands
from crosstide.cli.terminal import print_table
from crosstide.errors import InputError

_COLUMNS = ("market", "start", "end", "volume_mw")
_MOST_BYTES = 1 << 20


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
        help=f"CSV or JSON of all that cleared in its markets: {', '.join(_COLUMNS)}, + when sold",
    )


def _show(args: argparse.Namespace) -> None:
    read_from(args, f"/bids/{args.day}/result", _print_result)


def _print_result(reply: Reply) -> None:
    rows = [(each["group"], each["block"] or "none", each["origin"]) for each in reply["groups"]]
    if rows:
        print_table(rows, ("Group", "Accepted", "Origin"), align="lll")
    elif "volumes" not in reply:
        print(f"The sheet for {reply['day']} has no exclusive groups.")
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
    if not (pairs or args.volumes):
        raise InputError("give --accepted, --rejected or --volumes")
    if len(dict(pairs)) < len(pairs):
        raise InputError("a group is named twice, but it accepts one block at most")
    body = {"accepted": dict(pairs), "revision": args.revision}
    body |= {"volumes": _read_volumes(args.volumes)} if args.volumes else {}
    write_to(args, "POST", f"/bids/{args.day}/result", body)


def _read_volumes(path: Path) -> list[dict[str, object]]:
    """Return the rows of a CSV or JSON file of volumes, as the API takes them."""
    from crosstide.config.loader import read_bounded
    from crosstide.sources.files.formats.detection import read_grids

    data = read_bounded(path, _MOST_BYTES, "file", f"the file is over {_MOST_BYTES >> 20} MiB")
    grid = next(read_grids(str(path), data, None), None)
    header, *rows = zip(*grid.columns, strict=True) if grid and grid.columns else [()]
    names = [str(each).lower().rpartition(".")[2] for each in header]
    if lacking := [name for name in _COLUMNS if name not in names]:
        raise InputError(f"{path}: the first row must name the columns {', '.join(lacking)} too")
    volumes = []
    for number, row in enumerate(rows, start=2):
        if not any(cell != "" for cell in row):
            continue
        place, cells = f"{path}, row {number}", dict(zip(names, row, strict=True))
        volume = {name: cells[name] for name in _COLUMNS}
        volumes.append(volume | {"volume_mw": _sold_mw(place, cells)})
    if not volumes:
        raise InputError(f"{path}: it has no rows. If nothing cleared, give one with a volume of 0")
    return volumes


def _sold_mw(place: str, cells: Mapping[str, object]) -> float:
    """Return a row's volume, positive when sold. A column `side` gives the sign, if present."""
    text, side = str(cells["volume_mw"]), str(cells.get("side", "")).lower()
    try:
        volume_mw = float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        volume_mw = math.nan
    if not math.isfinite(volume_mw):
        raise InputError(f"{place}: volume_mw must be a number, but is {text[:40]!r}")
    if "side" in cells and (side not in ("buy", "sell") or volume_mw < 0):
        raise InputError(f"{place}: with a column side, give buy or sell, and no negative volume")
    return -volume_mw if side == "buy" else volume_mw
