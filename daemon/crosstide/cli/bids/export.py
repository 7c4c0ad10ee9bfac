"""`crosstide bids export`."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any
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
        help="Nord Pool's Auction API bodies (the default), or a flat table of orders",
    )
    parser.add_argument(
        "--listing", type=Path, metavar="FILE", help="a saved auction listing, for the ids"
    )
    parser.add_argument(
        "--market", action="append", default=[], metavar="NAME", help="only this; may be repeated"
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="write a file for each body")


def run(args: argparse.Namespace) -> None:
    from crosstide.clock import system_clock
    from crosstide.documents.export.blocks import blocks_csv, export_warnings
    from crosstide.documents.export.nordpool import nordpool_orders

    if args.format == "csv" and (args.listing or args.json):
        raise InputError("--listing and --json go with --format nordpool")
    path = args.sheet or _published(args)
    sheet, markets = _sheet_of(path, _read_json(path)), args.market
    is_live = not args.sheet or path.resolve().parent == (args.data_dir / "bids").resolve()
    submitted = _submitted(args.data_dir, sheet) if is_live else {}
    now_s = system_clock() if is_live else None
    if args.format == "csv":
        table = blocks_csv(sheet, markets, submitted)
        _warn(export_warnings(sheet, markets, submitted, now_s))
        if args.out:
            name = quote("-".join((_stem(sheet), *markets, "blocks")), safe="")
            _write(args, sheet, {f"{name}.csv": table})
        else:
            sys.stdout.write(table)
        return
    orders = nordpool_orders(configured(args), sheet, args.listing, markets, submitted, now_s)
    _warn(orders["warnings"])
    if args.out:
        _write(args, sheet, _files(sheet, orders))
    if args.json or not args.out:
        print_json(orders)


def _warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"crosstide: warning: {warning}", file=sys.stderr)


def _submitted(data_dir: Path, sheet: "BidSheet") -> dict[str, "BidSheet | None"]:
    """Return, by market, the sheet that was submitted for this day, as the daemon's file has it."""
    from crosstide.store.reports import REPORTS_FOLDER

    path = data_dir / REPORTS_FOLDER / f"{sheet.day}.json"
    if not path.exists():
        return {}
    copy = _read_json(path)
    try:
        wires = (each["document"] for each in copy["revisions"])
        sheets = {
            each["revision"]: _sheet_of(path, each) for each in wires if each["kind"] == "bids"
        }
        numbers = copy["reports"]["submitted"].get("bids", {})
        return {market: sheets[number] if number else None for market, number in numbers.items()}
    except (LookupError, TypeError, AttributeError):
        raise InputError(f"{path}: this is not a whole file of reports") from None


def _read_json(path: Path) -> Any:
    from crosstide.documents.export.auctions import read_json

    return read_json(path)


def _published(args: argparse.Namespace) -> Path:
    from crosstide.clock import system_clock
    from crosstide.model.calendar import ONE_DAY, day_of

    if (wanted := args.day or "tomorrow") in ("today", "tomorrow"):
        wanted = day_of(system_clock(), configured(args).zone) + ONE_DAY * (wanted == "tomorrow")
    path: Path = args.data_dir / "bids" / f"{wanted}.json"
    if not path.exists():
        raise InputError(f"there is no bid sheet for {wanted} at {path}; see --data-dir")
    return path


def _sheet_of(path: Path, wire: object) -> "BidSheet":
    """Return the sheet that was read from this file. Raise InputError unless it is a whole one."""
    from pydantic import TypeAdapter

    from crosstide.documents.bid_sheet import BidSheet, Order
    from crosstide.documents.groups import ExclusiveGroup, require_sound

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
    entries: list[Any] = [*orders["requests"], *orders.get("changes", ())]
    for each in entries:
        route = each["path"].split("/")[3]
        parts = [each["market"], route, *([each["name"]] if route == "blockorders" else [])]
        parts += [each["action"]] if "action" in each else []
        files[f"{_stem(sheet)}-{quote('-'.join(parts), safe='')}.json"] = json_text(each["body"])
    return files


def _write(args: argparse.Namespace, sheet: "BidSheet", files: dict[str, str]) -> None:
    """Write the files to `--out`, and warn of any that an earlier export of the day left there."""
    folder: Path = args.out
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out: cannot make the folder {folder}: {error.strerror}") from None
    for name, text in files.items():
        write_atomically(folder / name, text)
    if not args.json:
        print("\n".join(str(folder / name) for name in files) or "There is nothing to send.")
    suffix = "csv" if args.format == "csv" else "json"
    others = [quote(f"-{name}-", safe="") for name in sheet.markets if name not in args.market]
    earlier = sorted({path.name for path in folder.glob(f"{sheet.day}-r*.{suffix}")} - {*files})
    if stale := [each for each in earlier if not (args.market and any(o in each for o in others))]:
        _warn([f"{folder} also has {', '.join(stale)} from an earlier export; do not submit both"])
