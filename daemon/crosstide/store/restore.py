"""After a restore: taking back what was published since the backup was made.

Receivers skip a revision number that they have seen, a sheet may have been submitted, and steps
have been delivered. So the published files outrank the store wherever they are ahead of it.
"""

import json
import re
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any

from crosstide.documents.plan import Document, Revision
from crosstide.errors import StoreError
from crosstide.store.documents import FOLDERS, PLAN
from crosstide.store.live import LiveStore, published_files

# A document's number comes before anything long, so years of files need not be read whole.
_HEAD_BYTES = 512
_REVISION = re.compile(rb'"revision": ?(\d{1,15})')


def take_back_published(store: LiveStore) -> list[Document]:
    """Gives those that the store lacked. Raises StoreError if one of them cannot be read."""
    ahead = [(kind, path) for kind in FOLDERS for path in _ahead_of(store, kind)]
    if not ahead:
        return []
    with store.transaction():
        return [_take_back(store, kind, path) for kind, path in ahead]


def _ahead_of(store: LiveStore, kind: str) -> Iterator[Path]:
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


def _take_back(store: LiveStore, kind: str, path: Path) -> Document:
    try:
        document: Document = json.loads(path.read_bytes())
        day = date.fromisoformat(path.stem)
        if document["day"] != path.stem or not document["steps"]:
            raise ValueError
        older = store.documents.latest(day, kind)
        basis = _plan_basis(store, older) if kind == PLAN else _sheet_basis(document, older)
        # The backup's queues may hold older revisions, and no channel must end on one of those.
        store.documents.add(Revision(document, basis), store.outbox.channels(), kind)
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        raise StoreError(
            f"{path}: this is newer than the store, but is not a whole document of that day; "
            "put back the file as it was published, or move it away"
        ) from None
    return document


def _plan_basis(store: LiveStore, older: Revision | None) -> dict[str, Any]:
    """No fingerprint matches, so a day that is not over is revised under the next number."""
    measurement = store.operations.measurement_before(float("inf"))
    return {
        **(older.basis if older else {"inputs": {}}),
        "settings": "",
        "events": "",
        "steps": {},
        "measurement_id": measurement.id if measurement else 0,
        "is_restored": True,
    }


def _sheet_basis(sheet: Document, older: Revision | None) -> dict[str, Any]:
    """The positions are in its steps. Its forecast is lost, unless the backup has one."""
    columns = {name: f"{name}_mw" for name in sheet["markets"]}
    return {
        **(older.basis if older else {"days": [sheet["day"]], "forecast": {}}),
        "settings": "",
        "inputs": "",
        "event": "",
        "market_mw": {name: [row[key] for row in sheet["steps"]] for name, key in columns.items()},
    }
