"""A site is a folder with a configuration, its input file and a data directory.

It runs both on a release's code, to make the record, and on today's, to check it.
"""

import contextlib
import csv
import shutil
import sqlite3
import tomllib
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from crosstide.config.loader import parse_config
from crosstide.service.core import open_service
from crosstide.service.web.server import HttpServer
from tests.support.driven import DrivenClock
from tests.support.receivers import SECRET, WebhookReceiver
from tests.support.standin import Answer, StandIn
from tests.support.web import TOKEN, Site

RECORDS = Path(__file__).with_name("records")
CONFIG, INPUTS, DATA = "crosstide.toml", "synthetic.csv", "data"
_PRAGMAS = ("application_id", "user_version", "journal_mode")


class Provider(StandIn):
    """Energy-Charts, which gives all the input file's home prices, whatever is asked."""

    def answer(self, seen):
        rows = [row for row in csv.DictReader(Path(INPUTS).read_text().splitlines()) if row["be"]]
        return Answer.json(
            {
                "unix_seconds": [int(datetime.fromisoformat(r["time"]).timestamp()) for r in rows],
                "price": [float(row["be"]) for row in rows],
                "unit": "EUR / MWh",
                "license_info": "CC BY 4.0 (synthetic)",
            }
        )


@dataclass
class Running(Site):
    receiver: WebhookReceiver

    def read(self, path):
        answer = self.get(path)
        assert answer.status == 200, (path, answer.text)
        return answer

    def write(self, path, body=None):
        answer = self.post(path, body) if body else self.delete(path)
        assert answer.status < 300, (path, answer.text)
        assert answer.json["replan_error"] is None
        return answer.json

    def tick_at(self, *times):
        for time in times:
            self.clock.set(time)
            self.service.tick()
            status = self.read("/api/v1/status").json
            assert (status["review_error"], status["last_review_at"]) == (None, status["now"])

    def deliver(self):
        """One attempt on each channel, which a daemon makes in the background."""
        return self.service.courier.deliver()


@contextlib.contextmanager
def neighbours(folder):
    """Work in the folder. Gives the provider, the receiver, and the configuration that names both.

    Stored fingerprints cover the paths of input files, so those have to stay relative.
    """
    with contextlib.chdir(folder), Provider() as provider, WebhookReceiver() as receiver:
        Path("token").write_text(TOKEN)
        Path("secret").write_text(SECRET)
        text = Path(CONFIG).read_text()
        text = text.replace("$PROVIDER", provider.url).replace("$RECEIVER", receiver.url)
        yield provider, receiver, text


@contextlib.contextmanager
def running(folder, at):
    """No review has run yet."""
    clock = DrivenClock(at)
    with (
        neighbours(folder) as (_, receiver, text),
        open_service(parse_config(tomllib.loads(text)), Path(DATA), clock) as service,
        HttpServer(service, "127.0.0.1:0") as server,
    ):
        yield Running(service, clock, server.url, receiver)


def save(folder, record):
    """Copy a site that is not running, with each store as SQL."""
    shutil.copytree(
        folder, record, ignore=shutil.ignore_patterns("*.db*", "*lock", "token", "secret")
    )
    for store in (folder / DATA).glob("*.db"):
        with contextlib.closing(sqlite3.connect(store)) as database:
            values = {name: database.execute(f"PRAGMA {name}").fetchone()[0] for name in _PRAGMAS}
            lines = [*database.iterdump(), *(f"PRAGMA {k} = {v};" for k, v in values.items())]
        (record / DATA / f"{store.name}.sql").write_text("\n".join(lines) + "\n")


def restore(record, folder):
    shutil.copytree(record, folder, ignore=shutil.ignore_patterns("*.sql"))
    for dump in (record / DATA).glob("*.sql"):
        with contextlib.closing(sqlite3.connect(folder / DATA / dump.stem)) as database:
            database.executescript(dump.read_text())
    return folder
