"""The `[mqtt]` table and the `[[webhooks]]` entries."""

from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from crosstide.config.series import ConfigPath
from crosstide.model.settings import Settings

_MQTT_PORTS = {"mqtt": 1883, "mqtts": 8883}
_TimeoutS = Annotated[float, Field(strict=True, gt=0, le=300)]


def _check_url(url: str, plain_scheme: str) -> None:
    # The URL is left out of these messages, since it may be what holds a secret.
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in (plain_scheme, f"{plain_scheme}s") and parts.port != 0
        is_valid = is_valid and bool((parts.hostname or "").encode("idna"))
    except ValueError:
        is_valid = False
    if not is_valid:
        raise ValueError(f"give a URL that starts with {plain_scheme}:// or {plain_scheme}s://")
    if not (url.isascii() and url.isprintable()) or " " in url:
        raise ValueError("write the URL in ASCII with no spaces (a space is %20)")
    if "@" in parts.netloc:
        raise ValueError("passwords come from the environment or a file, never from a URL")


def webhook_url(url: str) -> str:
    _check_url(url, "http")
    return url


def _broker_url(url: str) -> str:
    _check_url(url, "mqtt")
    parts = urlsplit(url)
    if parts.path.strip("/") or parts.query or parts.fragment:
        raise ValueError("give only the host and port; topics are set by topic_prefix")
    return url


def _mqtt_text(text: str) -> str:
    if not (0 < len(text) <= 200 and text.isprintable()):
        raise ValueError("give 1 to 200 printable characters")
    return text


def _topic_prefix(prefix: str) -> str:
    if "+" in prefix or "#" in prefix or prefix.startswith("$") or prefix.endswith("/"):
        raise ValueError("give a topic such as site/battery: no + or #, no $ first and no / last")
    return prefix


def _webhook_name(name: str) -> str:
    is_plain = name.isascii() and name.replace("-", "").replace("_", "").isalnum()
    if not is_plain or len(name) > 40:
        raise ValueError("give up to 40 letters, digits, - and _")
    return name


_MqttText = Annotated[str, AfterValidator(_mqtt_text)]


class Mqtt(Settings):
    url: Annotated[str, AfterValidator(_broker_url)]
    topic_prefix: Annotated[_MqttText, AfterValidator(_topic_prefix)] = "crosstide"
    client_id: _MqttText | None = None
    protocol: Literal["5", "3.1.1"] = "5"
    username: _MqttText | None = None
    password_file: ConfigPath | None = None
    ca_file: ConfigPath | None = None
    cert_file: ConfigPath | None = None
    key_file: ConfigPath | None = None
    timeout_s: _TimeoutS = 10.0

    @model_validator(mode="after")
    def _tls_agrees(self) -> Self:
        if (self.ca_file or self.cert_file or self.key_file) and not self.uses_tls:
            raise ValueError("certificates need TLS: start the url with mqtts://")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self

    @property
    def uses_tls(self) -> bool:
        return urlsplit(self.url).scheme == "mqtts"

    @property
    def address(self) -> tuple[str, int]:
        parts = urlsplit(self.url)
        return parts.hostname or "", parts.port or _MQTT_PORTS[parts.scheme]


class Webhook(Settings):
    name: Annotated[str, AfterValidator(_webhook_name)]
    # Left out where it holds a secret, and then read as one.
    url: Annotated[str, AfterValidator(webhook_url)] | None = Field(default=None, repr=False)
    secret_file: ConfigPath | None = None
    ca_file: ConfigPath | None = None
    timeout_s: _TimeoutS = 15.0

    @property
    def channel(self) -> str:
        return f"webhook:{self.name}"

    @property
    def variable_prefix(self) -> str:
        return f"CROSSTIDE_WEBHOOK_{self.name.upper().replace('-', '_')}"


def _distinct(webhooks: tuple[Webhook, ...]) -> tuple[Webhook, ...]:
    seen = set()
    for webhook in webhooks:
        if webhook.variable_prefix in seen:
            raise ValueError(f"the name {webhook.name} is taken; give each webhook its own")
        seen.add(webhook.variable_prefix)
    return webhooks


Webhooks = Annotated[tuple[Webhook, ...], Field(max_length=32), AfterValidator(_distinct)]
