"""After a restore: taking back what was published since the backup was made.

Receivers skip a revision number that they have seen, a sheet may have been submitted, and steps
have been delivered. So the published files outrank the store wherever they are ahead of it.
"""

import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict
from datetime import date
from pathlib import Path

import structlog

from crosstide.auctions import AUCTIONS
from crosstide.config.root import Config
from crosstide.documents.bid_sheet import Sheet
from crosstide.documents.plan import Kind, Plan, Published
from crosstide.documents.revision import MadeFrom, PlanMadeFrom, Revision, SheetMadeFrom, prices_in
from crosstide.documents.standing import Reports
from crosstide.errors import StoreError
from crosstide.inputs.series import Input
from crosstide.live.inputs import series_fingerprints
from crosstide.model.calendar import ONE_DAY, parse_utc_s
from crosstide.output import compact_json, write_atomically
from crosstide.store.documents import FOLDERS, TYPES
from crosstide.store.live import LiveStore, published_files
from crosstide.store.reports import REPORTS_FOLDER
from crosstide.trading.reserves.awards import ReserveAward

log = structlog.get_logger()

# A document's number comes before anything long, so years of files need not be read whole.
_HEAD_BYTES = 512
_NUMBER = re.compile(rb'"number": ?(\d{1,15})')
_REVISION = re.compile(rb'"revision": ?(\d{1,15})')


def take_back_published(store: LiveStore, config: Config, now_s: float) -> None:
    """Add to a restored store the documents that were published since its backup.

    Raises StoreError if one of them cannot be read.
    """
    ahead = [(kind, path) for kind in FOLDERS for path in _ahead_of(store, kind)]
    copies = [*_reports_ahead_of(store)]
    if ahead or copies or store.health.noted("restored") == 0:
        with store.transaction():
            for kind, path in ahead:
                _take_back(store, config, kind, path)
            for path in copies:
                _take_back_reports(store, path)
                # The reports' own audit entries were lost with the store.
                detail = {"day": path.stem}
                store.operations.record(int(now_s), "crosstide", "restore_reports", detail)
            # Nobody knows for how long the daemon ran on after the backup.
            if (backup_s := store.health.noted("clock") or now_s) < now_s:
                store.downtime.add_possible(int(backup_s), int(now_s))
            store.health.note("restored", now_s)
        log.warning(
            "the store was restored from a backup; declare again what no document showed",
            taken_back=[
                f"{each.parent.name}/{each.name}" for each in (*(p for _, p in ahead), *copies)
            ],
        )


def copy_reports(store: LiveStore) -> None:
    """Write each day's new reports to its file, with the revisions that were submitted.

    No published document need show them, and a later revision replaces a submitted one's file.
    """
    folder = store.path.parent / REPORTS_FOLDER
    for day in store.reports.uncopied_days():
        reports = store.reports.get(day)
        numbers = {
            (kind, n) for kind, each in reports.submitted.items() for n in each.values() if n
        }
        found = (store.documents.gated(kind, day, number) for kind, number in sorted(numbers))
        copy = {
            "number": reports.number,
            "reports": asdict(reports),
            "results": store.operations.results(day),
            "awards": store.operations.reserve_awards(day),
            "settlement": store.settlements.last_final(day),
            "revisions": [
                {"document": each.document.to_json(), "made_from": each.made_from.to_json()}
                for each in found
                if each
            ],
        }
        try:
            folder.mkdir(exist_ok=True)
        except OSError as error:
            raise StoreError(f"{folder}: cannot make the folder: {error.strerror}") from None
        write_atomically(folder / f"{day}.json", compact_json(copy).decode())
        store.reports.mark_copied(day)


def _reports_ahead_of(store: LiveStore) -> Iterator[Path]:
    """Yield each file of reports that is newer than the store's reports of its day."""
    for path in sorted((store.path.parent / REPORTS_FOLDER).glob("????-??-??.json")):
        with suppress(OSError, ValueError), path.open("rb") as stream:
            found = _NUMBER.search(stream.read(_HEAD_BYTES))
            if found and int(found[1]) > store.reports.get(date.fromisoformat(path.stem)).number:
                yield path


def _take_back_reports(store: LiveStore, path: Path) -> None:
    """Store the reports in this file, and any submitted revision that the store lacks."""
    day, documents, operations = date.fromisoformat(path.stem), store.documents, store.operations
    try:
        copy = json.loads(path.read_bytes())
        for each in copy["revisions"]:
            document_type, made_from_type = TYPES[each["document"]["kind"]]
            document = document_type.from_json(each["document"])
            made_from = made_from_type.from_json(each["made_from"])
            stored = documents.gated(document.KIND, day, document.revision)
            if stored is None:
                documents.add(Revision(document, made_from), channels=())
            elif not stored.made_from.settings:  # it was taken back without what it was made from
                documents.remake(document, made_from)
        store.reports.put(day, Reports(**copy["reports"]))
        operations.drop_results(day, operations.results(day))
        operations.add_results(day, copy["results"])
        operations.add_reserve_awards(day, _reported_awards(store, day, copy["awards"]))
        # The next revision of the settlement follows this one, so that no number is used twice.
        if settlement := copy.get("settlement"):
            store.settlements.save(settlement)
        store.settlements.reopen(day)
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        raise StoreError(
            f"{path}: this is newer than the store, but is not a whole file of reports; put back "
            "the file as it was written, or move it away"
        ) from None


def _reported_awards(
    store: LiveStore, day: date, copied: Iterable[ReserveAward]
) -> Iterator[ReserveAward]:
    """Yield the awards in a file of reports that an operator gave, with any price known since.

    The file is as old as the day's last report, so a plan may state newer results for the others.
    """
    stored = store.operations.reserve_awards(day)
    prices = {(each["reserve"], each["start"]): each["price_eur_per_mw_h"] for each in stored}
    for award in (each for each in copied if each["origin"] == "reported"):
        later = prices.get((award["reserve"], award["start"]))
        is_unpriced = award["price_eur_per_mw_h"] is None
        yield award | {"price_eur_per_mw_h": later} if is_unpriced else award


def _ahead_of(store: LiveStore, kind: Kind) -> Iterator[Path]:
    """Yield each published file of this kind whose revision the store lacks."""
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
            has_left = event.get("link") not in (None, *config.link_names)
            store.operations.take_back_event(event, is_for_bids=has_left and bool(event["end"]))
        if isinstance(document, Plan):
            reported = (each for each in document.awards if each["origin"] == "reported")
            store.operations.add_results(document.day, {a["group"]: a["block"] for a in reported})
            store.operations.add_reserve_awards(document.day, document.reserve_awards or ())
            for period in document.no_setpoint or ():
                store.downtime.take_back(parse_utc_s(period["start"]), parse_utc_s(period["end"]))
            # The backup may have settled the day on an older plan.
            store.settlements.reopen(document.day)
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
    """Return what a published plan counts as made from, so that an open day is revised."""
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
    """Return what a published sheet counts as made from.

    Its terms are lost, so those of the configuration stand for them, or else the backup's.
    """
    older = store.documents.gated(sheet.KIND, sheet.day)
    assert isinstance(sheet, Sheet)
    is_covered = AUCTIONS[sheet.KIND].is_configured(config, sheet)
    return SheetMadeFrom(
        days=[str(sheet.day)],
        forecast=prices,
        market_mw={name: mw.tolist() for name, mw in sheet.steps.positions.by_market_mw.items()},
        terms=older.made_from.terms if older and not is_covered else None,
    )
