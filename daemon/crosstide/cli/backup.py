"""`crosstide backup`."""

import argparse
from pathlib import Path

from crosstide.cli.options import Commands, add_command
from crosstide.cli.terminal import print_json
from crosstide.errors import InputError


def register(commands: Commands) -> None:
    parser = add_command(commands, "backup", "copy the store, even while the daemon runs", run)
    parser.add_argument("file", type=Path, metavar="FILE", help="the copy; it must not exist yet")


def run(args: argparse.Namespace) -> None:
    from crosstide.store.live import LIVE_FILE, LiveStore

    if not (args.data_dir / LIVE_FILE).exists():
        raise InputError(f"{args.data_dir}: there is no store here; give the daemon's --data-dir")
    if args.file.exists():
        raise InputError(f"{args.file} exists already, and a backup never overwrites")
    with LiveStore(args.data_dir, read_only=True) as store:
        store.verify()
        store.backup(args.file)
        days = store.value("SELECT count(*) FROM days")
    size_bytes = args.file.stat().st_size
    if args.json:
        print_json({"file": str(args.file), "days": days, "size_bytes": size_bytes})
    else:
        print(f"Copied {days:,} planned days to {args.file} ({size_bytes / 1e6:,.1f} MB).")
