"""After a restore: taking back what was published since the backup was made.

Receivers skip a revision number that they have seen, a sheet may have been submitted, and steps
have been delivered. So the published files outrank the store wherever they are ahead of it.
"""

import json
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import structlog

from crosstide.config.root import Config
from crosstide.documents.offer import ReserveOffer
from crosstide.documents.plan import Kind, Plan, Published
from crosstide.documents.revision import MadeFrom, PlanMadeFrom, Revision, SheetMadeFrom, prices_in
from crosstide.errors import StoreError
from crosstide.inputs.series import Input
from crosstide.live.state import series_fingerprints
from crosstide.model.calendar import ONE_DAY
from crosstide.store.documents import FOLDERS, TYPES
from crosstide.store.live import LiveStore, published_files

log = structlog.get_logger()

# A document's number comes before anything long, so years of files need not be read whole.
_HEAD_BYTES = 512
_REVISION = re.compile(rb'"revision": ?(\d{1,15})')


def take_back_published(store: LiveStore, config: Config, now_s: float) -> None:
    """Raises StoreError if a document that the store lacks cannot be read."""
    ahead = [(kind, path) for kind in FOLDERS for path in _ahead_of(store, kind)]
    if ahead or store.health.noted("restored") == 0:
        with store.transaction():
            for kind, path in ahead:
                _take_back(store, config, kind, path)
            store.health.note("restored", now_s)
        log.warning(
            "the store was restored from a backup; declare again what no document showed",
            taken_back=[f"{FOLDERS[kind]}/{path.name}" for kind, path in ahead],
        )


def _ahead_of(store: LiveStore, kind: Kind) -> Iterator[Path]:
    sql = "SELECT day, max(revision) FROM documents WHERE kind = ? GROUP BY day"
    stored = {row[0]: row[1] for row in store.execute(sql, kind)}
    for path in published_files(store.path.parent, kind):
        try:
            with path.open("rb") as stream:
                found = _REVISION.search(stream.read(_HEAD_BYTES))
        except OSError:
            continue  # nothing can have been published through it either
        if found and int(found[1]) > stored.get(path.stem, 0):
            yield path


def _take_back(store: LiveStore, config: Config, kind: Kind, path: Path) -> None:
    try:
        wire = json.loads(path.read_bytes())
        document = TYPES[kind][0].from_json(wire)
        if str(document.day) != path.stem:
            raise ValueError
        last = store.documents.last_before(document.day + ONE_DAY)
        prices = prices_in(document, config, last.made_from.inputs if last else {})
        made_from = (_of_plan if kind == "plan" else _of_sheet)(store, config, document, prices)
        for event in document.events or ():
            store.operations.take_back_event(event)
        if isinstance(document, Plan):
            reported = (each for each in document.awards if each["origin"] == "reported")
            store.operations.add_results(document.day, {a["group"]: a["block"] for a in reported})
            store.operations.add_reserve_awards(document.day, document.reserve_awards or ())
        # The backup's queues may hold older revisions, and no channel must end on one of those.
        store.documents.add(Revision(document, made_from), store.outbox.channels())
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        raise StoreError(
            f"{path}: this is newer than the store, but is not a whole document of that day; "
            "put back the file as it was published, or move it away"
        ) from None


def _of_plan(
    store: LiveStore, config: Config, plan: Published, prices: Mapping[str, Input]
) -> MadeFrom:
    """No fingerprint of its settings matches, so a day that is not over is revised."""
    older, taken = store.documents.plan(plan.day), store.operations.measurement_before(math.inf)
    inputs = dict(older.made_from.inputs if older else {})
    inputs |= {
        key: inputs[key].or_better_from(each) if key in inputs else each
        for key, each in prices.items()
    }
    return PlanMadeFrom(
        series={**series_fingerprints(config), **((older and older.made_from.series) or {})},
        inputs=inputs,
        measurement_id=taken.id if taken else 0,
        is_restored=True,
    )


def _of_sheet(
    store: LiveStore, config: Config, sheet: Published, prices: Mapping[str, Input]
) -> MadeFrom:
    """Its terms are lost: the configuration's stand for them, or else the backup's."""
    older = store.documents.gated(sheet.KIND, sheet.day)
    is_covered = sheet.markets.keys() <= config.markets.keys()
    if isinstance(sheet, ReserveOffer):
        is_covered &= all(each["reserve"] in config.reserves for each in sheet.ladders)
    return SheetMadeFrom(
        days=[str(sheet.day)],
        forecast=prices,
        market_mw={name: mw.tolist() for name, mw in sheet.steps.positions.by_market_mw.items()},
        terms=older.made_from.terms if older and not is_covered else None,
    )
