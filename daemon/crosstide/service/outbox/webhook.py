"""Webhooks, signed as Standard Webhooks 1.0 lays down (https://www.standardwebhooks.com)."""

import base64
import hashlib
import hmac
import http.client
import ssl
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import urlsplit

import requests

from crosstide import __version__
from crosstide.clock import Clock
from crosstide.config.delivery import Webhook, webhook_url
from crosstide.documents.plan import Kind, Wire
from crosstide.errors import InputError
from crosstide.http_client import Exchange, NoReplyError
from crosstide.output import compact_json
from crosstide.secrets import read_secret, remember
from crosstide.service.outbox.publisher import (
    DeliveryError,
    GoneError,
    Publisher,
    network_fault,
    tls_context,
)

LEAST_KEY_BYTES = 16
LONGEST_RETRY_AFTER_S = 900
_KEY_PREFIX = "whsec_"
_HOW_TO_MAKE_A_KEY = f'make one with: echo "{_KEY_PREFIX}$(openssl rand -base64 32)"'


@dataclass
class WebhookPublisher(Publisher):
    """Posts each document, signed, to one URL."""

    settings: Webhook
    url: str = field(repr=False)
    keys: Sequence[bytes] = field(repr=False)
    clock: Clock

    @classmethod
    def of(cls, settings: Webhook, clock: Clock) -> Self:
        """Return a publisher. Raise InputError if its URL, secret or CA is unusable."""
        publisher = cls(settings, settings.url or _secret_url(settings), _keys(settings), clock)
        publisher._tls()
        return publisher

    def send(self, kind: Kind, document: Wire) -> None:
        """POST the document with its signature. Raise DeliveryError unless the answer is 2xx."""
        event = {"type": f"{kind}.published", "timestamp": document["created_at"], "data": document}
        body = compact_json(event)
        # The digest tells two batteries' documents apart at a receiver that they share.
        digest = hashlib.sha256(body).hexdigest()[:16]
        delivery_id = f"{kind}_{document['day']}_r{document['revision']}_{digest}"
        sent_s = int(self.clock())
        headers = {
            "Content-Type": "application/json",
            "User-Agent": f"crosstide/{__version__}",
            "webhook-id": delivery_id,
            "webhook-timestamp": str(sent_s),
            "webhook-signature": " ".join(
                signature(key, delivery_id, sent_s, body) for key in self.keys
            ),
        }
        request = requests.Request("POST", self.url, headers, data=body)
        try:
            reply = Exchange(request, self.settings.timeout_s, tls=self._tls()).reply()
        except NoReplyError as error:
            if not isinstance(error.cause, OSError):
                raise DeliveryError("the receiver's reply is not HTTP") from None
            raise DeliveryError(
                f"no reply from the receiver: {network_fault(error.cause)}"
            ) from None
        if not 200 <= reply.status < 300:
            raise _refusal(reply.status, reply.retry_after_s(sent_s, LONGEST_RETRY_AFTER_S))

    def _tls(self) -> ssl.SSLContext | None:
        place, ca_file = _place(self.settings), self.settings.ca_file
        if urlsplit(self.url).scheme == "https":
            return tls_context(place, ca_file)
        if ca_file:
            raise InputError(f"{place}.ca_file: certificates need TLS; start the url with https://")
        return None


def signature(key: bytes, delivery_id: str, sent_s: int, body: bytes) -> str:
    """Return the value of the `webhook-signature` header for one key."""
    digest = hmac.digest(key, f"{delivery_id}.{sent_s}.".encode() + body, "sha256")
    return f"v1,{base64.b64encode(digest).decode()}"


def _refusal(status: int, retry_after_s: float | None) -> DeliveryError:
    """Return the error for a reply that is no success, without its body, which may echo the URL."""
    message = f"the receiver answered {status} {http.client.responses.get(status, '')}".strip()
    if status == http.client.GONE:
        return GoneError(f"{message}; nothing more is sent to it until a reload")
    if 300 <= status < 400:
        message += "; redirects are not followed, so give the final url"
    return DeliveryError(message, retry_after_s or 0.0)


def _secret_url(settings: Webhook) -> str:
    variable = f"{settings.variable_prefix}_URL"
    url = read_secret(variable)
    if url is None:
        raise InputError(f"{_place(settings)}: give url, or set {variable}")
    try:
        return webhook_url(url)
    except ValueError as error:
        raise InputError(f"{variable}: {error}") from None


def _keys(settings: Webhook) -> list[bytes]:
    """Return the signing keys. Raise InputError if the secret is missing or unusable.

    Several secrets, separated by spaces, allow a rotation. Unless one of them starts with `whsec_`,
    the words are taken as a single passphrase.
    """
    place, variable = _place(settings), f"{settings.variable_prefix}_SECRET"
    secret = read_secret(variable, settings.secret_file)
    if secret is None:
        raise InputError(f"{place}: set {variable} or secret_file; {_HOW_TO_MAKE_A_KEY}")
    words = secret.split()
    # With no `whsec_` among them, the words are one passphrase.
    secrets = words if any(word.startswith(_KEY_PREFIX) for word in words) else [secret]
    return [key for each in secrets for key in _keys_of(remember(each), place)]


def _keys_of(secret: str, place: str) -> list[bytes]:
    """Return the keys that one secret stands for. Raise InputError if malformed or too short."""
    is_encoded = secret.startswith(_KEY_PREFIX)
    try:
        key = _decoded(secret) if is_encoded else secret.encode()
    except ValueError:
        raise InputError(f"{place}: what follows {_KEY_PREFIX} must be base64") from None
    if len(key) < LEAST_KEY_BYTES:
        why = f"the secret is shorter than {LEAST_KEY_BYTES} bytes"
        raise InputError(f"{place}: {why}; {_HOW_TO_MAKE_A_KEY}")
    return [key] if is_encoded else [key, *_as_the_library_reads(secret)]


def _as_the_library_reads(secret: str) -> list[bytes]:
    """Return the key that the standard's own library makes of a secret with no prefix, if any.

    That library decodes it as base64 all the same, so receivers that use it expect this key.
    """
    try:
        key = base64.b64decode(secret + "==")
    except ValueError:
        return []
    return [key] if key else []


def _decoded(secret: str) -> bytes:
    text = secret.removeprefix(_KEY_PREFIX)
    return base64.b64decode(text + "=" * (-len(text) % 4), validate=True)


def _place(settings: Webhook) -> str:
    """Return the webhook's key in the configuration, as messages name it."""
    return f"webhooks.{settings.name}"
