"""What every channel's publisher has in common, and the one that writes files."""

import math
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from crosstide.documents.offer import document_csv
from crosstide.documents.plan import Kind, Wire
from crosstide.errors import CrosstideError, InputError
from crosstide.output import json_text, write_atomically
from crosstide.store.documents import FOLDERS


class DeliveryError(CrosstideError):
    """The receiver has not taken the document, or is not known to have."""

    def __init__(self, message: str, retry_after_s: float = 0.0) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


class GoneError(DeliveryError):
    """The receiver has asked to be sent nothing more."""


class Publisher:
    """Sends documents to one receiver. Only one thread uses it at a time.

    Two publishers are equal if they reach the same receiver in the same way.
    """

    longest_pause_s = 60.0
    # When its live state, such as the setpoint, next changes just because time passes.
    changes_s = math.inf

    def send(self, kind: Kind, document: Wire) -> None:
        """Send a document, and return once the receiver has it, or else raise DeliveryError."""
        raise NotImplementedError

    def refresh(self, is_resident: bool) -> None:
        """Publish any live state that has changed, such as the setpoint.

        `is_resident` is true for the daemon, and false for a command that publishes once and ends.
        """

    def has_urgent_change(self) -> bool:
        """Return whether the live state has changed since `refresh`, which must end a pause."""
        return False

    def close(self) -> None:
        """Let go of any connection. The publisher may be used again afterwards."""


def network_fault(error: OSError) -> str:
    """Return the cause of a network error, in words that quote no URL."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); see ca_file"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason or 'the connection closed'})"
    if isinstance(error, TimeoutError):
        return "it did not answer in time"
    return error.strerror or "it closed the connection"


@dataclass
class FilePublisher(Publisher):
    """Writes each day's latest documents to the data directory, as JSON and CSV."""

    data_dir: Path

    def send(self, kind: Kind, document: Wire) -> None:
        folder = self.data_dir / FOLDERS[kind]
        try:
            folder.mkdir(exist_ok=True)
        except OSError as error:
            raise DeliveryError(f"{folder}: cannot make the folder: {error.strerror}") from None
        # The JSON goes last, so whoever watches for it finds a CSV that is no older.
        write_atomically(folder / f"{document['day']}.csv", document_csv(kind, document))
        write_atomically(folder / f"{document['day']}.json", json_text(document))


def tls_context(
    place: str, ca_file: Path | None, cert_file: Path | None = None, key_file: Path | None = None
) -> ssl.SSLContext:
    """Return a TLS context that trusts `ca_file`, or else the system's authorities.

    It presents `cert_file` if there is one. Raises InputError, naming `place`, for a bad file.
    """
    for key, path in {"ca_file": ca_file, "cert_file": cert_file, "key_file": key_file}.items():
        if path:
            _check_readable(f"{place}.{key}", path)
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError:
        raise InputError(f"{place}.ca_file: {ca_file} holds no PEM certificate") from None

    def refuse_to_prompt() -> NoReturn:
        raise InputError(f"{place}.key_file: the key is encrypted; give one with no passphrase")

    if cert_file:
        try:
            context.load_cert_chain(cert_file, key_file, refuse_to_prompt)
        except OSError:
            raise InputError(
                f"{place}.cert_file: give a PEM certificate, with its own key in it or in key_file"
            ) from None
    return context


def _check_readable(place: str, path: Path) -> None:
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{place}: cannot read {path}: {error.strerror}") from None
