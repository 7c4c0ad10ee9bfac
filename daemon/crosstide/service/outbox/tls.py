"""TLS for receivers. A context is made for each connection, so renewed files need no reload."""

import ssl
from pathlib import Path
from typing import NoReturn

from crosstide.errors import InputError


def tls_context(
    place: str, ca_file: Path | None, cert_file: Path | None = None, key_file: Path | None = None
) -> ssl.SSLContext:
    """Verifies the receiver against `ca_file`, or else the system's authorities."""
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
