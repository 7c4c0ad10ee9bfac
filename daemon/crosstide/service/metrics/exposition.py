"""The reply to /metrics. It is read from the store at each scrape, so a restart loses nothing."""

from collections import defaultdict
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.core import Metric as Family
from prometheus_client.registry import Collector

from crosstide.model.calendar import ONE_DAY, day_of
from crosstide.service.core import Service
from crosstide.service.metrics import battery, health, money, plans
from crosstide.service.metrics.catalogue import Metric, Reading

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_FAMILIES = {"counter": CounterMetricFamily, "gauge": GaugeMetricFamily}


def render(service: Service) -> bytes:
    """Raises StoreError if the store cannot be read: a failed scrape, and no false figures."""
    registry = CollectorRegistry()
    registry.register(_StoreCollector(service))
    ProcessCollector(registry=registry)
    with service.store.snapshot():
        return generate_latest(registry)


class _StoreCollector(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Family]:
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
    config, store, now_s = service.config, service.store, service.clock()
    today = day_of(now_s, config.zone)
    days = {"today": today, "tomorrow": today + ONE_DAY}
    latest = {label: store.documents.document(day) for label, day in days.items()}
    yield from money.earned(config, store, today, latest["today"], now_s)
    yield from money.settled(store, today)
    yield from battery.ratings(config.battery)
    yield from battery.running_step(store, config, now_s)
    yield from battery.reported(store, service.planner.timekeeper.now_s())
    for label, day in days.items():
        yield from plans.of_day(config, label, day, latest[label], now_s)
        yield from plans.bids(config, store, label, day)
    yield from plans.counts(store)
    yield from health.sources(service.intake.gatherer, store)
    yield from health.deliveries(service)
    yield from health.daemon(service)
