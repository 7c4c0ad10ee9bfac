"""Storing revisions, and the lock that orders them with operators' requests."""

import threading
from collections.abc import Callable, Sequence

import structlog

from crosstide.auctions import AUCTIONS
from crosstide.documents.bid_sheet import Sheet
from crosstide.documents.plan import Published
from crosstide.documents.revision import MadeFrom, PlanMadeFrom, Revision
from crosstide.errors import SupersededError
from crosstide.store.live import LiveStore

log = structlog.get_logger()


class Commits:
    """The one way by which a plan, a bid sheet or an offer is stored and queued for delivery."""

    def __init__(self, store: LiveStore) -> None:
        self._store = store
        # Held to store a revision, to take a request and to reload. Nothing is solved under it.
        self.lock = threading.RLock()
        # Called with each batch of documents, once it is stored.
        self.listeners: list[Callable[[list[Published]], None]] = []
        # How many requests, reloads and steps of the clock there have been. A solve's result is out
        # of date if this has risen since the solve began.
        self.request_count = 0
        # Whether the running solve should give up. HiGHS reads this while it searches.
        self.is_superseded = False
        self.is_closed = False

    def note_request(self, supersedes: bool) -> None:
        """Count a change to what plans are made from. If it `supersedes`, stop any solve."""
        with self.lock:
            self.request_count += 1
            self.is_superseded |= supersedes

    def close(self) -> None:
        """Stop the running solve and refuse all further revisions, as the daemon stops."""
        with self.lock:
            self.is_closed = self.is_superseded = True

    def require_open(self) -> None:
        """Raise SupersededError if the daemon is stopping."""
        if self.is_closed:
            raise SupersededError("the daemon is stopping")

    def add(self, revisions: Sequence[Revision[Published, MadeFrom]]) -> None:
        """Number these revisions, store them, queue them for every channel, and tell the listeners.

        They share one transaction, so that no crash can leave tomorrow's plan starting from a
        charge that today's no longer ends with. Raises SupersededError if the daemon is stopping.
        """
        if not revisions:
            return
        store, published = self._store, []
        with self.lock:
            self.require_open()
            with store.transaction():
                for revision in revisions:
                    day, kind = revision.document.day, revision.document.KIND
                    revision = revision.numbered(store.documents.next_revision(day, kind))
                    store.documents.add(revision, store.outbox.channels())
                    published.append(revision.document)
                    self._count(revision.document, revision.made_from)
            for listener in self.listeners:
                listener(published)
        for document in published:
            _log(document)

    def _count(self, document: Published, made_from: MadeFrom) -> None:
        """Add a plan to the counters of revisions and solves that the metrics show."""
        if isinstance(made_from, PlanMadeFrom):
            self._store.health.count("revisions", status=document.status)
            if not made_from.is_stopgap:
                self._store.health.count("solves")
                self._store.health.count("solve_seconds", document.solver["solve_s"])


def _log(document: Published) -> None:
    """Log a line for a document that was stored, and one for each of its warnings."""
    head = {**document.name, "reason": document.reason, "synthetic": document.synthetic}
    revenue_eur = round(document.revenue_eur, 2)
    if isinstance(document, Sheet):
        log.info(
            AUCTIONS[document.KIND].noun,
            **head,
            expected_revenue_eur=revenue_eur,
            gate_closure=document.gate_closure,
        )
    else:
        log.info("planned", **head, revenue_eur=revenue_eur, start_soc_mwh=document.start_soc_mwh)
    for warning in document.warnings:
        log.warning(warning["message"], day=head["day"], code=warning["code"])
