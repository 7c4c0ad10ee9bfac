"""Reading secrets, and keeping them out of any text that leaves the process."""

import os
from pathlib import Path
from urllib.parse import quote, quote_plus

from crosstide.errors import InputError

MAX_SECRET_BYTES = 16_384
_known: frozenset[str] = frozenset()


def remember(secret: str) -> str:
    """Have `redact` mask this secret from now on, also where it is URL-encoded."""
    global _known  # replaced whole, so other threads can read it without a lock
    _known = _known | ({secret, quote(secret, safe=""), quote_plus(secret)} - {""})
    return secret


def redact(text: str) -> str:
    for secret in sorted(_known, key=len, reverse=True):
        text = text.replace(secret, "[redacted]")
    return text


def read_secret(variable: str, file: Path | None = None) -> str | None:
    """Return a secret, or None where none is set.

    It is looked for in `file`, the environment variable, the file named by `<variable>_FILE`, and
    the systemd credential named as the variable in lower case, in that order.
    """
    named_file = os.environ.get(f"{variable}_FILE")
    credentials = os.environ.get("CREDENTIALS_DIRECTORY")
    if file is not None:
        text = _read(file)
    elif os.environ.get(variable):
        text = os.environ[variable]
    elif named_file:
        text = _read(Path(named_file))
    elif credentials and _has_credential(Path(credentials), variable.lower()):
        text = _read(Path(credentials, variable.lower()))
    else:
        return None
    secret = remember(text.strip())
    if not secret.isprintable():
        raise InputError(f"the secret for {variable} must be one line of printable text")
    return secret or None


def _has_credential(folder: Path, name: str) -> bool:
    """Return whether systemd's folder has this credential. Raise if it cannot be read.

    A folder that cannot be read is not an empty one: it may hold the API's token.
    """
    try:
        (folder / name).stat()
    except FileNotFoundError:
        return False
    except OSError as error:
        raise InputError(
            f"{folder}: cannot read systemd's credentials: {error.strerror}. Where it cannot hand "
            "them over, as in some containers, clear LoadCredential= in the unit"
        ) from None
    return True


def _read(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            raw = stream.read(MAX_SECRET_BYTES + 1)
        if len(raw) > MAX_SECRET_BYTES:
            raise InputError(f"{path}: a secret file may hold at most {MAX_SECRET_BYTES} bytes")
        return raw.decode("utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: cannot read the secret file: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: the secret file is not UTF-8 text") from None
