"""How any request of an operator is taken: stored and audited at once, and then reviewed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, get_args

import structlog

from crosstide.documents.plan import Kind, Published, RevisionName
from crosstide.errors import CrosstideError, InputError, SupersededError
from crosstide.service.core import Service
from crosstide.service.desk import Findings
from crosstide.service.reviews import Review

log = structlog.get_logger()


class UnknownEventError(InputError):
    """There is no such outage, block, bid sheet or offer."""


@dataclass
class Request:
    """An operator's request while it is taken. The code that stores it fills this in."""

    now_s: int
    # What was stored, for the audit entry and the reply.
    detail: dict[str, Any] = field(default_factory=dict)
    # Whether it gets an audit entry, whether it leads to a review, and whether it stops the running
    # solve.
    is_audited: bool = True
    needs_review: bool = True
    supersedes: bool = True
    # Documents that it has published itself, before the review.
    documents: list[Published] = field(default_factory=list)
    # What the operator should know beyond what the review finds.
    warnings: list[str] = field(default_factory=list)
    review: Review | None = None

    def reply(self) -> dict[str, Any]:
        """Wait for any review, and return the request's detail with its revisions and warnings.

        The request stands even if the review fails, since the next tick tries again. Such a failure
        is returned in `replan_error`, and not raised.
        """
        findings = Findings()
        try:
            findings = self.review.findings.result() if self.review else findings
        except CrosstideError as error:
            if not isinstance(error, SupersededError):  # a stop would log this for every request
                log.error("review failed", error=str(error))
            findings.failures.append(str(error))
        names: dict[Kind, list[RevisionName]] = {kind: [] for kind in get_args(Kind)}
        for document in (*self.documents, *(self.review.documents if self.review else ())):
            names[document.KIND].append(document.name)
        return {
            **self.detail,
            "revisions": names["plan"],
            "replan_error": "; ".join(findings.failures) or None,
            "bid_revisions": names["bids"],
            **({"offer_revisions": names["offers"]} if names["offers"] else {}),
            "warnings": [*self.warnings, *findings.warnings],
        }


@contextmanager
def taking_request(service: Service, actor: str, action: str) -> Iterator[Request]:
    """Hold the lock and a transaction while a request is checked and stored, then ask for a review.

    The audit entry joins that transaction, and if the body raises, nothing is stored. By default it
    also stops the running solve; the body may turn off that, the audit entry or the review on the
    `Request`. It does not wait for the review, which `Request.reply` does.
    """
    with service.commits.lock:
        request = Request(service.read_clock())
        with service.store.transaction():
            yield request
            if request.is_audited:
                service.store.operations.record(request.now_s, actor, action, request.detail)
        if not request.needs_review:
            log.debug("operator", action=action, actor=actor, detail=request.detail)
            return
        log.info("operator", action=action, actor=actor, detail=request.detail)
        # After a restart, this shows how far the clock had come if it has since stepped back.
        service.store.health.note("clock", int(service.timekeeper.now_s()))
        service.commits.note_request(request.supersedes)
        request.review = service.reviews.ask()
