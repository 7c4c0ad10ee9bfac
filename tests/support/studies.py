"""A small synthetic market on disk, and running studies on it as a user would."""

import json
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

from crosstide.cli.main import main

BATTERY = """
timezone = "UTC"
[battery]
capacity_mwh = 1
charge_mw = 1
discharge_mw = 1
"""
LIFE = "investment_eur = 146_000\ncycle_life = 4000\ncalendar_life_years = 10\n"
HOME = '[markets.A]\nprice = { file = "market.csv", column = "home" }\n'
FOREIGN = """
[markets.B]
price = { file = "market.csv", column = "away" }
route = ["cable"]
rent_eur_per_mwh = 10
[links.cable]
capacity_mw = 100
flow = { file = "market.csv", column = "flow", kind = "schedule" }
"""
TWO_MARKETS = BATTERY + LIFE + HOME + FOREIGN


def write_market(folder, days=10):
    """Every day alike, so that a lossless 1 MWh battery's best plan is plain to see.

    At home it buys for 10 at 03:00 and sells for 30 at 18:00. Abroad it can sell for 90 at 18:00,
    less the rent, when the link has 0.5 MW of room; no other hour is worth a trade.
    """
    lines = ["time,home,away,flow"]
    for n in range(days * 24):
        at = datetime(2030, 1, 1, tzinfo=UTC) + timedelta(hours=n)
        home = {3: 10, 18: 30}.get(at.hour, 20)
        away, flow = (90, 99.5) if at.hour == 18 else (home, -50)
        lines.append(f"{at:%Y-%m-%dT%H:%M:%SZ},{home},{away},{flow}")
    (folder / "market.csv").write_text("\n".join(lines) + "\n")


class Desk:
    def __init__(self, folder, capsys):
        self.folder, self.capsys = folder, capsys
        write_market(folder)

    def command(self, *arguments, toml=TWO_MARKETS):
        """The exit status, standard output and standard error. `toml` is text or a path."""
        config = toml if isinstance(toml, Path) else self.folder / "crosstide.toml"
        if config is not toml:
            config.write_text(toml)
        flags = ["--config", str(config), "--data-dir", str(self.folder / "data")]
        try:
            status = main([*map(str, arguments), *flags])
        except SystemExit as stop:
            status = stop.code
        return status, *self.capsys.readouterr()

    def study(self, *arguments, toml=TWO_MARKETS):
        status, out, err = self.command("study", *arguments, "--json", toml=toml)
        assert status == 0, err
        return json.loads(out)

    def refusal(self, *arguments, toml=TWO_MARKETS):
        status, out, err = self.command("study", *arguments, toml=toml)
        assert (status, out) == (2, "")
        assert "Traceback" not in err
        return err


def square_in_a_worker(shared, task):
    """Which may die at the tenth."""
    parent, fate = shared
    if fate == "dies" and task == 10 and os.getpid() != parent:
        os._exit(1)
    return task * task, os.getpid()
