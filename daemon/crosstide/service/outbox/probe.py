"""Trying each configured channel without publishing anything."""

from collections.abc import Iterator
from typing import Any

from crosstide.clock import system_clock
from crosstide.config.delivery import Mqtt
from crosstide.config.root import Config
from crosstide.service.outbox.broker import Connection, broker_password, broker_tls, client_id
from crosstide.service.outbox.publisher import DeliveryError
from crosstide.service.outbox.webhook import WebhookPublisher


def probe_channels(config: Config) -> list[dict[str, Any]]:
    """Name, ok and detail of each. Raises InputError where the daemon would refuse to start."""
    webhooks = list(_probe_webhooks(config))
    return [_probe_broker(config.mqtt), *webhooks] if config.mqtt else webhooks


def _probe_broker(settings: Mqtt) -> dict[str, Any]:
    # Under the daemon's own id, the broker would throw a running daemon off.
    visitor = settings.model_copy(update={"client_id": f"{client_id(settings)}c"})
    try:
        Connection(visitor, broker_password(settings), broker_tls(settings), will=None).close()
    except DeliveryError as error:
        return {"name": "mqtt", "ok": False, "detail": str(error)}
    return {"name": "mqtt", "ok": True, "detail": "the broker accepted the connection"}


def _probe_webhooks(config: Config) -> Iterator[dict[str, Any]]:
    for webhook in config.webhooks:
        WebhookPublisher.of(webhook, system_clock)
        detail = "its settings and secret are usable; the receiver was not contacted"
        yield {"name": webhook.channel, "ok": True, "detail": detail}
