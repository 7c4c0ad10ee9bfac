"""The reply to /metrics. It is read from the store at each scrape, so a restart loses nothing."""

from collections import defaultdict
from collections.abc import Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.core import Metric as Family
from prometheus_client.registry import Collector

from crosstide import __version__
from crosstide.config.series import FileSpec, ProviderSpec
from crosstide.inputs.cache import query_label
from crosstide.inputs.gather import Gatherer
from crosstide.inputs.required import is_synthetic
from crosstide.model.calendar import ONE_DAY, day_of, parse_utc_s
from crosstide.service.core import Service
from crosstide.service.metrics import battery, plans
from crosstide.service.metrics.catalogue import Metric, Reading
from crosstide.sources.provider import FailureKind
from crosstide.store.live import LiveStore

# With the two kinds that are left out, no request was sent, so none failed.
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
    """Yield the health of each configured source, and the counts of failed fetches.

    The health of a source that was removed is left out, or it would seem to grow stale for ever.
    Its counts of failures stay.
    """
    configured = dict.fromkeys(_configured_series(gatherer))
    rows = {(row["source"], row["series"]): row for row in store.health.sources()}
    for key in configured:
        yield Metric.SOURCE_FAILING, key, bool(key in rows and rows[key]["failure_kind"])
        if key in rows and (at := rows[key]["last_success_at"]):
            yield Metric.SOURCE_LAST_SUCCESS_TIMESTAMP_SECONDS, key, parse_utc_s(at)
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
    """Yield each channel's backlog, its state, and its counts of deliveries."""
    channels = {(each["channel"],): each for each in service.courier.backlog()}
    for key, channel in channels.items():
        yield Metric.DELIVERY_BACKLOG, key, channel["pending"]
        if at := channel["oldest_created_at"]:
            yield Metric.DELIVERY_OLDEST_TIMESTAMP_SECONDS, key, parse_utc_s(at)
        yield Metric.DELIVERY_FAILING, key, channel["last_error"] is not None
        yield Metric.DELIVERY_STOPPED, key, channel["stopped"]
    for metric, name in _DELIVERY_COUNTS.items():
        stored = {(labels["channel"],): n for labels, n in service.store.health.counts(name)}
        for key, total in (dict.fromkeys(channels, 0.0) | stored).items():
            yield metric, key, total


def daemon(service: Service) -> Iterator[Reading]:
    """Yield the version, whether inputs are synthetic, and whether reviews and reloads succeed."""
    yield Metric.BUILD_INFO, (__version__,), 1
    yield Metric.SYNTHETIC, (), is_synthetic(service.config)
    yield Metric.REVIEW_LAST_SUCCESS_TIMESTAMP_SECONDS, (), service.last_tick_s
    yield Metric.REVIEW_FAILING, (), service.last_error is not None
    yield Metric.REVIEW_STALLED, (), service.is_stalled
    yield Metric.RELOAD_REFUSED, (), service.reload_error is not None


def _configured_series(gatherer: Gatherer) -> Iterator[tuple[str, str]]:
    """Yield each configured file's or provider's source and series, as their health is stored.

    The sources `persistence` and `spread` are left out.
    """
    for need in gatherer.needs.values():
        for spec in need.sources:
            if isinstance(spec, FileSpec):
                yield "file", need.name
            elif isinstance(spec, ProviderSpec) and spec.source not in ("persistence", "spread"):
                is_asked = spec.source != "island"
                query = gatherer.query(need, spec) if is_asked else need.query_for(spec)
                yield spec.source, query_label(query)


CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_FAMILIES = {"counter": CounterMetricFamily, "gauge": GaugeMetricFamily}


def render(service: Service) -> bytes:
    """Return the body of a reply to /metrics.

    Raises StoreError if the store cannot be read, since a failed scrape is better than false
    figures.
    """
    registry = CollectorRegistry()
    registry.register(_StoreCollector(service))
    ProcessCollector(registry=registry)
    with service.store.snapshot():
        return generate_latest(registry)


class _StoreCollector(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Family]:
        """Yield a family for each metric that has a known value, in the catalogue's order."""
        known = defaultdict(list)
        for metric, labels, value in _readings(self._service):
            if value is not None:
                known[metric].append((labels, value))
        for metric in (metric for metric in Metric if metric in known):
            family = _FAMILIES[metric.kind](
                metric.public_name, metric.meaning, labels=metric.labels
            )
            for labels, value in known[metric]:
                family.add_metric(labels, value)
            yield family


def _readings(service: Service) -> Iterator[Reading]:
    """Yield every metric's labels and value, as the store and the process have them now."""
    config, store, now_s = service.config, service.store, service.clock()
    today = day_of(now_s, config.zone)
    days = {"today": today, "tomorrow": today + ONE_DAY}
    latest = {label: store.documents.document(day) for label, day in days.items()}
    yield from plans.earned(config, store, today, latest["today"], now_s)
    yield from plans.settled(store, today)
    yield from battery.ratings(config.battery)
    yield from battery.running_step(store, config, now_s)
    yield from battery.reported(store, service.timekeeper.now_s())
    for label, day in days.items():
        yield from plans.of_day(config, label, day, latest[label], now_s)
        yield from plans.bids(config, store, label, day)
        yield from plans.reserves(service.days, label, day, int(now_s))
        yield from plans.gates(service.days, label, day, int(now_s))
    yield from plans.counts(store)
    yield from sources(service.intake.gatherer, store)
    yield from deliveries(service)
    yield from daemon(service)
