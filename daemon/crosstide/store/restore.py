"""After a restore: taking back what was published since the backup was made.

Receivers skip a revision number that they have seen, a sheet may have been submitted, and steps
have been delivered. So the published files outrank the store wherever they are ahead of it.
"""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from crosstide.documents.bid_sheet import BidSheet
from crosstide.documents.plan import (
    Kind,
    Plan,
    Published,
)
from crosstide.documents.revision import (
    PlanMadeFrom,
    PlanRevision,
    Revision,
    SheetMadeFrom,
    SheetRevision,
)
from crosstide.errors import StoreError
from crosstide.store.documents import FOLDERS
from crosstide.store.live import LiveStore, published_files

# A document's number comes before anything long, so years of files need not be read whole.
_HEAD_BYTES = 512
_REVISION = re.compile(rb'"revision": ?(\d{1,15})')


def take_back_published(store: LiveStore) -> list[Published]:
    """Gives those that the store lacked. Raises StoreError if one of them cannot be read."""
    ahead = [(kind, path) for kind in FOLDERS for path in _ahead_of(store, kind)]
    if not ahead:
        return []
    with store.transaction():
        return [_take_back(store, kind, path) for kind, path in ahead]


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


def _take_back(store: LiveStore, kind: Kind, path: Path) -> Published:
    try:
        wire = json.loads(path.read_bytes())
        revision = (
            _plan(store, Plan.from_json(wire))
            if kind == "plan"
            else _sheet(store, BidSheet.from_json(wire))
        )
        if str(revision.document.day) != path.stem:
            raise ValueError
        # The backup's queues may hold older revisions, and no channel must end on one of those.
        store.documents.add(revision, store.outbox.channels())
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        raise StoreError(
            f"{path}: this is newer than the store, but is not a whole document of that day; "
            "put back the file as it was published, or move it away"
        ) from None
    return revision.document


def _plan(store: LiveStore, plan: Plan) -> PlanRevision:
    """No fingerprint matches, so a day that is not over is revised under the next number."""
    older, taken = store.documents.plan(plan.day), store.operations.measurement_before(math.inf)
    made_from = (
        replace(older.made_from, settings="", events="", steps={}) if older else PlanMadeFrom()
    )
    return Revision(
        plan, replace(made_from, measurement_id=taken.id if taken else 0, is_restored=True)
    )


def _sheet(store: LiveStore, sheet: BidSheet) -> SheetRevision:
    """The positions are in its steps. Its forecast is lost, unless the backup has one."""
    older = store.documents.sheet(sheet.day)
    made_from = older.made_from if older else SheetMadeFrom(days=[str(sheet.day)])
    market_mw = {name: mw.tolist() for name, mw in sheet.steps.positions.by_market_mw.items()}
    return Revision(
        sheet, replace(made_from, settings="", inputs="", event="", market_mw=market_mw)
    )
