"""How the sources, the channels and the daemon itself are faring."""

from collections.abc import Iterator
from typing import get_args

from crosstide import __version__
from crosstide.config.series import FileSpec, ProviderSpec
from crosstide.inputs.cache import query_label
from crosstide.inputs.gather import Gatherer
from crosstide.inputs.required import is_synthetic
from crosstide.service.core import Service
from crosstide.service.metrics.catalogue import Metric, Reading
from crosstide.sources.provider import FailureKind
from crosstide.store.live import LiveStore

# With the other two kinds nothing was asked, so nothing failed.
_FAILURE_KINDS = [
    kind for kind in get_args(FailureKind) if kind not in ("no_credentials", "waiting")
]
_FILE_FAILURE_KINDS = ["unreachable", "bad_reply"]
_DELIVERY_COUNTS = {
    Metric.DELIVERIES_TOTAL: "deliveries",
    Metric.DELIVERY_FAILURES_TOTAL: "delivery_failures",
    Metric.DELIVERIES_DROPPED_TOTAL: "deliveries_dropped",
}


def sources(gatherer: Gatherer, store: LiveStore) -> Iterator[Reading]:
    """Only what is configured now: a source that was taken out does not grow stale for ever."""
    configured = dict.fromkeys(_configured_series(gatherer))
    rows = {(row["source"], row["series"]): row for row in store.health.sources()}
    for key in configured:
        row = rows.get(key, {})
        yield Metric.SOURCE_FAILING, key, bool(row.get("failure_kind"))
        yield Metric.SOURCE_LAST_SUCCESS_TIMESTAMP_SECONDS, key, row.get("last_success_s")
    failures = {
        (source, kind): 0.0
        for source, _ in configured
        for kind in (_FILE_FAILURE_KINDS if source == "file" else _FAILURE_KINDS)
    }
    for labels, total in store.health.counts("fetch_failures"):
        failures[labels["source"], labels["kind"]] = total
    for key, total in failures.items():
        yield Metric.FETCH_FAILURES_TOTAL, key, total


def deliveries(service: Service) -> Iterator[Reading]:
    channels = {(each["name"],): each for each in service.courier.backlog()}
    for key, channel in channels.items():
        yield Metric.DELIVERY_BACKLOG, key, channel["pending"]
        yield Metric.DELIVERY_OLDEST_TIMESTAMP_SECONDS, key, channel["oldest_created_s"]
        yield Metric.DELIVERY_FAILING, key, channel["last_error"] is not None
        yield Metric.DELIVERY_STOPPED, key, channel["stopped"]
    for metric, name in _DELIVERY_COUNTS.items():
        stored = {(labels["channel"],): n for labels, n in service.store.health.counts(name)}
        for key, total in (dict.fromkeys(channels, 0.0) | stored).items():
            yield metric, key, total


def daemon(service: Service) -> Iterator[Reading]:
    yield Metric.BUILD_INFO, (__version__,), 1
    yield Metric.SYNTHETIC, (), is_synthetic(service.config)
    yield Metric.REVIEW_LAST_SUCCESS_TIMESTAMP_SECONDS, (), service.last_tick_s
    yield Metric.REVIEW_FAILING, (), service.last_error is not None
    yield Metric.REVIEW_STALLED, (), service.is_stalled
    yield Metric.RELOAD_REFUSED, (), service.reload_error is not None


def _configured_series(gatherer: Gatherer) -> Iterator[tuple[str, str]]:
    """Under the names that the intake records them by."""
    for need in gatherer.needs.values():
        for spec in need.specs:
            if isinstance(spec, FileSpec):
                yield "file", need.name
            elif isinstance(spec, ProviderSpec) and spec.source != "persistence":
                is_asked = spec.source != "island"
                query = gatherer.query(need, spec) if is_asked else need.query_for(spec)
                yield spec.source, query_label(query)
