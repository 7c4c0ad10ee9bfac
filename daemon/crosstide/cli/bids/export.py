"""`crosstide bids export`."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from crosstide.cli.options import Commands, add_command, configured, day
from crosstide.cli.terminal import print_json
from crosstide.errors import InputError
from crosstide.output import json_text, write_atomically

if TYPE_CHECKING:
    from crosstide.documents.bid_sheet import BidSheet
    from crosstide.documents.export.nordpool import NordPoolOrders


DAY_HELP = "YYYY-MM-DD, today or tomorrow"


def named_day(text: str) -> str:
    return text if text in ("today", "tomorrow") else day(text).isoformat()


def register(actions: Commands) -> None:
    parser = add_command(actions, "export", "write a sheet's orders for an exchange", run)
    parser.epilog = (
        "It reads the published sheet, so the daemon need not run. Nothing is submitted."
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "day", nargs="?", type=named_day, metavar="DAY", help=f"{DAY_HELP}, the default"
    )
    source.add_argument("--sheet", type=Path, metavar="FILE", help="a sheet's JSON, from anywhere")
    parser.add_argument(
        "--format",
        choices=("nordpool", "csv"),
        default="nordpool",
        help="Nord Pool's Auction API bodies (the default), or a flat table of blocks",
    )
    parser.add_argument(
        "--listing", type=Path, metavar="FILE", help="a saved auction listing, for the ids"
    )
    parser.add_argument(
        "--market", action="append", default=[], metavar="NAME", help="only this; may be repeated"
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="write a file for each body")


def run(args: argparse.Namespace) -> None:
    from crosstide.documents.export.blocks import blocks_csv
    from crosstide.documents.export.nordpool import nordpool_orders

    if args.format == "csv" and (args.listing or args.market or args.json):
        raise InputError("--listing, --market and --json go with --format nordpool")
    sheet = _read_sheet(args.sheet or _published(args))
    if args.format == "csv":
        if args.out:
            _write(args.out, {f"{_stem(sheet)}-blocks.csv": blocks_csv(sheet)})
        else:
            sys.stdout.write(blocks_csv(sheet))
        return
    orders = nordpool_orders(configured(args), sheet, args.listing, args.market)
    for warning in orders["warnings"]:
        print(f"crosstide: warning: {warning}", file=sys.stderr)
    if args.out:
        _write(args.out, _files(sheet, orders), is_quiet=args.json)
        ours = {*args.out.glob(f"{sheet.day}-r{sheet.revision}-*")}
        if others := sorted({*args.out.glob(f"{sheet.day}-r*.json")} - ours):
            warning = f"{others[0]} is of another revision; do not submit both"
            print(f"crosstide: warning: {warning}", file=sys.stderr)
    if args.json or not args.out:
        print_json(orders)


def _published(args: argparse.Namespace) -> Path:
    from crosstide.clock import system_clock
    from crosstide.model.calendar import ONE_DAY, day_of

    if (wanted := args.day or "tomorrow") in ("today", "tomorrow"):
        wanted = day_of(system_clock(), configured(args).zone) + ONE_DAY * (wanted == "tomorrow")
    path: Path = args.data_dir / "bids" / f"{wanted}.json"
    if not path.exists():
        raise InputError(f"there is no bid sheet for {wanted} at {path}; see --data-dir")
    return path


def _read_sheet(path: Path) -> "BidSheet":
    from pydantic import TypeAdapter

    from crosstide.documents.bid_sheet import BidSheet, Order
    from crosstide.documents.export.auctions import read_json
    from crosstide.documents.groups import ExclusiveGroup, require_sound

    wire = read_json(path)
    try:
        if not isinstance(wire, dict):
            raise TypeError
        sheet = BidSheet.from_json(wire)
        TypeAdapter(tuple[int, dict[str, object]]).validate_python(
            (sheet.revision, sheet.markets), strict=True
        )
        TypeAdapter(list[Order]).validate_python(sheet.orders, strict=True)
        TypeAdapter(list[ExclusiveGroup]).validate_python(sheet.groups or [], strict=True)
        require_sound(sheet.orders, sheet.groups or (), sheet.steps)
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(
            f"{path}: this is not a whole bid sheet, as crosstide writes one"
        ) from None
    return sheet


def _stem(sheet: "BidSheet") -> str:
    return f"{sheet.day}-r{sheet.revision}{'-synthetic' if sheet.synthetic else ''}"


def _files(sheet: "BidSheet", orders: "NordPoolOrders") -> dict[str, str]:
    """Return each request's body by a file name that says where it goes, with names escaped."""
    files = {}
    for each in orders["requests"]:
        route = each["path"].rpartition("/")[2]
        parts = each["market"], route, *([each["name"]] if route == "blockorders" else [])
        files[f"{_stem(sheet)}-{quote('-'.join(parts), safe='')}.json"] = json_text(each["body"])
    return files


def _write(folder: Path, files: dict[str, str], is_quiet: bool = False) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out: cannot make the folder {folder}: {error.strerror}") from None
    for name, text in files.items():
        write_atomically(folder / name, text)
    if not is_quiet:
        print("\n".join(str(folder / name) for name in files) or "The sheet has no orders.")
