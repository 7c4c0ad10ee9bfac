"""Bid sheets with exclusive groups, made by a backfill on a synthetic market."""

from datetime import datetime

from crosstide.inputs.cache import NoArchive
from crosstide.inputs.gather import patient_gatherer
from crosstide.replay.backfill import gather_history, replay
from tests.support.market_history import day

GROUPS = {"exclusive_groups": 5}


def seconds(text):
    return int(datetime.fromisoformat(text).timestamp())


def bid(config, first, last=None):
    """The replay, and each day's sheet as JSON."""
    gatherer, sheets = patient_gatherer(config, NoArchive()), []
    inputs = gather_history(gatherer, day(first), day(last or first), "forecast")
    result = replay(config, inputs, prices="forecast", on_sheet=sheets.append)
    return result, [sheet.to_json() for sheet in sheets]


def blocks_of(sheet):
    return [(group, block) for group in sheet["groups"] for block in group["blocks"]]
