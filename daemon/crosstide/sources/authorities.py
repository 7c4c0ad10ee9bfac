"""The certificate authorities that OpenSSL's variables name, which `requests` does not read."""

import logging
import os
import ssl
from functools import cache, lru_cache
from pathlib import Path

log = logging.getLogger(__name__)

MAX_BUNDLE_BYTES = 16 * 2**20


def extra_certificates(trusted_path: str | None) -> str | None:
    """The PEM text of SSL_CERT_FILE, unless that is trusted already.

    A bad file adds nothing, so public servers stay in reach.
    """
    path = os.environ.get("SSL_CERT_FILE")
    if not path or path == trusted_path:
        return None
    try:
        with Path(path).open("rb") as stream:
            # The comments between certificates may be in any encoding.
            text = stream.read(MAX_BUNDLE_BYTES).decode("ascii", "ignore")
        _validate(text)
    except (ssl.SSLError, ValueError):
        _warn_once(f"SSL_CERT_FILE is ignored: {path} holds no PEM certificate")
    except OSError as error:
        _warn_once(f"SSL_CERT_FILE is ignored: cannot read {path}: {error.strerror}")
    else:
        return text
    return None


def extra_folders() -> str | None:
    """SSL_CERT_DIR, in OpenSSL's own layout."""
    return os.environ.get("SSL_CERT_DIR") or None


@lru_cache(maxsize=1)
def _validate(text: str) -> None:
    """Parsing a system's whole bundle is slow, so it is done again only when that changes."""
    ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=text)


@cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)
