"""The one way by which a plan or a sheet is stored, and the lock that orders it with operators."""

import threading
from collections.abc import Callable, Sequence
from datetime import date

import structlog

from crosstide.documents.bid_sheet import BIDS
from crosstide.documents.plan import Document, Revision
from crosstide.errors import SupersededError
from crosstide.store.live import LiveStore

_LOGGED = ("day", "revision", "status", "reason", "synthetic")

log = structlog.get_logger()


class Commits:
    def __init__(self, store: LiveStore, channels: Callable[[], Sequence[str]]) -> None:
        self._store, self._channels = store, channels
        # Held to publish, to take an operator's word and to reload. Nothing is solved under it.
        self.lock = threading.RLock()
        # Told of each batch of documents, once it is stored.
        self.listeners: list[Callable[[list[Document]], None]] = []
        # How often operators have spoken, and whether that has made the running solve useless.
        self.words, self.is_superseded = 0, False
        self.is_closed = False

    def note_word(self, supersedes: bool) -> None:
        with self.lock:
            self.words += 1
            self.is_superseded |= supersedes

    def close(self) -> None:
        with self.lock:
            self.is_closed = self.is_superseded = True

    def require_open(self) -> None:
        if self.is_closed:
            raise SupersededError("the daemon is stopping")

    def add_plans(self, revisions: Sequence[Revision]) -> None:
        """All in one transaction, so that no crash can leave tomorrow detached from today."""
        if not revisions:
            return
        documents, health, plans = self._store.documents, self._store.health, []
        with self.lock:
            self.require_open()
            with self._store.transaction():
                for revision in revisions:
                    day = date.fromisoformat(revision.document["day"])
                    revision = revision.numbered(documents.next_revision(day))
                    documents.add(revision, self._channels())
                    plans.append(plan := revision.document)
                    health.count("revisions", status=plan["status"])
                    if not revision.basis.get("is_stopgap"):
                        health.count("solves")
                        health.count("solve_seconds", plan["solver"]["solve_s"])
            self._tell(plans)
        for plan in plans:
            revenue_eur, soc_mwh = round(plan["revenue_eur"], 2), plan["start_soc_mwh"]
            _log("planned", plan, revenue_eur=revenue_eur, start_soc_mwh=soc_mwh)

    def add_sheet(self, revision: Revision) -> None:
        sheet = revision.document
        with self.lock:
            self.require_open()
            self._store.documents.add(revision, self._channels(), BIDS)
            self._tell([sheet])
        revenue_eur, gate = round(sheet["revenue_eur"], 2), sheet["gate_closure"]
        _log("bid sheet", sheet, expected_revenue_eur=revenue_eur, gate_closure=gate)

    def _tell(self, documents: list[Document]) -> None:
        for listener in self.listeners:
            listener(documents)


def _log(event: str, document: Document, **figures: object) -> None:
    log.info(event, **{key: document[key] for key in _LOGGED}, **figures)
    for warning in document["warnings"]:
        log.warning(warning["message"], day=document["day"], code=warning["code"])
