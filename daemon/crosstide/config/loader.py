"""Reading the TOML file, and saying plainly what is wrong with it."""

import codecs
import difflib
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from crosstide.config.root import Config
from crosstide.config.series import TABLES_BY_TAG, TAGS
from crosstide.errors import InputError

MAX_CONFIG_BYTES = 1_000_000
_MAX_FAULTS_SHOWN = 12
_SECRET_WORDS = ("token", "password", "secret", "api_key", "apikey")
_CURLY_QUOTES = "\u2018\u2019\u201a\u201c\u201d\u201e\u00ab\u00bb"
_CHARACTER_NAMES = {
    "\u00a0": "non-breaking space",
    "\u202f": "non-breaking space",
    "\ufeff": "byte-order mark",
}
# By pydantic's type of error.
_PLAIN_WORDS = {
    "missing": "this key is required",
    "float_type": "give a number, without quotes",
    "int_type": "give a whole number, without quotes",
    "string_type": "give text, in quotes",
    "tuple_type": "give a list in square brackets, or [[double brackets]] for tables",
    "too_short": "give at least 1 entry",
    "model_type": "give a table",
    "dict_type": "give a table",
}
# By the type of error and the key's last word.
_HINTS = {
    ("missing", "flow"): "write flow = 0 for a link that nothing else uses",
    ("missing", "timezone"): 'start the file with a line such as timezone = "Europe/Brussels"',
    ("less_than_equal", "efficiency"): "write 95% as 0.95",
    ("string_pattern_mismatch", "currency"): 'give three capitals, such as "GBP"',
}


def load_config(path: Path) -> Config:
    """Read and validate a configuration. Relative paths in it start at the file's folder."""
    text = _read_text(path)
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}{_pasted_cause(text, error)}") from None
    if not tables:
        problem = "holds only comments" if text.strip() else "is empty"
        raise InputError(f"{path}: the file {problem}; it needs a timezone, a battery and a market")
    config = parse_config(tables, folder=path.absolute().parent, place=str(path))
    return config.log_warnings()


def parse_config(
    tables: Mapping[str, Any], folder: Path = Path(), place: str = "configuration"
) -> Config:
    try:
        return Config.model_validate(tables, context={"folder": folder})
    except ValidationError as error:
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        said = (_describe(fault) for fault in faults if not _is_echo(fault, faults))
        lines = [f"{place}: {text.removeprefix(f'{place}: ')}" for text in said]
        raise InputError("\n".join(lines[:_MAX_FAULTS_SHOWN])) from None


def with_settings(config: Config, changes: Mapping[str, Any]) -> Config:
    """Return a validated copy with dotted keys changed, such as `blocking.1.hours`.

    Entries of a list count from 1, and None removes a key.
    """
    tables = config.model_dump(exclude_unset=True)
    for key, value in changes.items():
        *path, last = key.split(".")
        table: Any = tables
        try:
            for part in path:
                is_list = isinstance(table, list | tuple)
                table = (
                    dict(enumerate(table, 1))[int(part)] if is_list else table.setdefault(part, {})
                )
            table.pop(last, None)
        except (AttributeError, KeyError, TypeError, ValueError):
            is_list = isinstance(table, list | tuple)
            advice = "; in a list or a series, give the entry's number, as in price.1.scale"
            hint = advice if is_list else ""
            raise InputError(f"{key}: there is no such setting{hint}") from None
        if value is not None:
            table[last] = value
    return parse_config(tables, place=", ".join(changes))


def read_bounded(path: Path, most_bytes: int, what: str, too_large: str) -> bytes:
    """Read a file of at most this size. `what` and `too_large` word the two errors."""
    try:
        with path.open("rb") as stream:
            raw = stream.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the {what}: {error.strerror}") from None
    if len(raw) > most_bytes:
        raise InputError(f"{path}: {too_large}")
    return raw


def _read_text(path: Path) -> str:
    too_large = f"a configuration may hold at most {MAX_CONFIG_BYTES:,} bytes"
    try:
        raw = read_bounded(path, MAX_CONFIG_BYTES, "configuration", too_large)
    except InputError as error:
        advice = "" if os.path.lexists(path) else "; `crosstide init` writes one"
        raise InputError(f"{error}{advice}") from None
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: this is not UTF-8 text; save the file as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _pasted_cause(text: str, error: Exception) -> str:
    """Return a hint if pasted text left an odd character where parsing stopped."""
    place = re.search(r"at line (\d+), column (\d+)", str(error))
    if place:
        line = text.split("\n")[int(place[1]) - 1]
        found = line[int(place[2]) - 1 :][:1]
    else:
        line, found = text.rpartition("\n")[2], ""
    if line.lstrip().startswith(("```", "~~~")):
        return "; this line is a Markdown code fence: remove it, and the one at the other end"
    # A curly quote that should have closed a text is only missed further on.
    is_unclosed = line.count('"') % 2 or line.count("'") % 2
    if set(line if is_unclosed else found) & set(_CURLY_QUOTES):
        return '; this line has curly quotes: type straight ones (")'
    if found.isascii():
        return ""
    name = _CHARACTER_NAMES.get(found) or unicodedata.name(found, "character").lower()
    if unicodedata.category(found) in ("Zs", "Zl", "Zp", "Cf"):
        return f"; there is a {name} (U+{ord(found):04X}) here: delete it, or type a plain space"
    if unicodedata.category(found) == "Pd" or found == "\u2212":
        return f"; there is a typographic dash (U+{ord(found):04X}) here: type a plain one (-)"
    return ""


def _is_echo(fault: ErrorDetails, faults: list[ErrorDetails]) -> bool:
    """Return whether a fault only says that a list is too short, as its entries were refused."""
    place = fault["loc"]
    inside = (other for other in faults if other is not fault)
    return fault["type"] == "too_short" and any(o["loc"][: len(place)] == place for o in inside)


def _describe(fault: ErrorDetails) -> str:
    """Return a fault as a sentence. It never quotes a value, which may be a misplaced secret."""
    place = _dotted(fault["loc"])
    if fault["type"] == "extra_forbidden":
        return f"{place}: unknown key{_advice(fault['loc'])}"
    message = _PLAIN_WORDS.get(fault["type"]) or fault["msg"].removeprefix("Value error, ")
    if hint := _HINTS.get((fault["type"], place.rpartition(".")[2].rpartition("_")[2])):
        message += f"; {hint}"
    return f"{place}: {message.replace('Input should', 'must')}" if place else message


def _dotted(location: tuple[int | str, ...]) -> str:
    text = ""
    for part, following in zip(location, (*location[1:], None), strict=False):
        if isinstance(part, int):
            # A single series is held as a list of one, which the file does not show.
            text += "" if part == 0 and following in TAGS else f"[{part + 1}]"
        elif part not in (*TAGS, "[key]"):
            text += f".{part if part.isprintable() else repr(part)}"
    return text.removeprefix(".").removesuffix("[1]" if "[" not in text[:-3] else "")


def _advice(location: tuple[int | str, ...]) -> str:
    """Return a hint for an unknown key: a longer key, its right table, or a similar key."""
    key, known = str(location[-1]).lower(), _keys_at(location[:-1])
    if key.endswith(_SECRET_WORDS):
        return "; secrets come from the environment or a file, never from the configuration"
    if longer := [name for name in known if name.startswith(key) or name.endswith(f"_{key}")]:
        return f"; did you mean {' or '.join(longer)}?"
    if key in Config.model_fields:
        return "; it belongs at the top of the file, before any table"
    if homes := [name for name in Config.model_fields if key in _keys_at((name,))]:
        return f"; it belongs under [{homes[0]}]"
    nearest = difflib.get_close_matches(key, known, n=1, cutoff=0.5)
    return f"; did you mean {nearest[0]}?" if nearest else f"; known here: {', '.join(known)}"


def _keys_at(location: tuple[int | str, ...]) -> list[str]:
    table: type[BaseModel] | None = Config
    in_names = False
    for part in location:
        if in_names or table is None:
            in_names = False
        elif part in TAGS:
            table = TABLES_BY_TAG.get(str(part), table)
        elif part in table.model_fields:
            annotation = table.model_fields[str(part)].annotation
            in_names = getattr(annotation, "__origin__", None) is dict
            table = next(_tables_in(annotation), None)
    return list(table.model_fields) if table else []


def _tables_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _tables_in(argument)
