"""Reading the TOML file, and saying plainly what is wrong with it."""

import codecs
import difflib
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from crosstide.config.root import Config
from crosstide.config.series import TAGS, FileSpec, ProviderSpec
from crosstide.errors import InputError

MAX_CONFIG_BYTES = 1_000_000
_MAX_FAULTS_SHOWN = 12
_SECRET_WORDS = ("token", "password", "secret", "api_key", "apikey")


def load_config(path: Path) -> Config:
    """Relative paths in the file start at its folder."""
    try:
        tables = tomllib.loads(_read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    return parse_config(tables, folder=path.absolute().parent, place=str(path))


def parse_config(
    tables: Mapping[str, Any], folder: Path = Path(), place: str = "configuration"
) -> Config:
    try:
        return Config.model_validate(tables, context={"folder": folder})
    except ValidationError as error:
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        lines = [f"{place}: {_describe(fault)}" for fault in faults if not _is_echo(fault, faults)]
        raise InputError("\n".join(lines[:_MAX_FAULTS_SHOWN])) from None


def with_settings(config: Config, changes: Mapping[str, Any]) -> Config:
    """A validated copy with dotted keys changed, as in `battery.charge_mw` or `blocking.1.hours`.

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
            raise InputError(f"{key}: there is no such setting") from None
        if value is not None:
            table[last] = value
    return parse_config(tables, place=", ".join(changes))


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            raw = stream.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the configuration: {error.strerror}") from None
    if len(raw) > MAX_CONFIG_BYTES:
        raise InputError(f"{path}: a configuration may hold at most {MAX_CONFIG_BYTES:,} bytes")
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: this is not UTF-8 text; save the file as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _is_echo(fault: ErrorDetails, faults: list[ErrorDetails]) -> bool:
    """A list whose entries were all refused is also reported as too short."""
    place = fault["loc"]
    inside = (other for other in faults if other is not fault)
    return fault["type"] == "too_short" and any(o["loc"][: len(place)] == place for o in inside)


def _describe(fault: ErrorDetails) -> str:
    """Values are never quoted back, since a misplaced one may be a secret."""
    place = _dotted(fault["loc"])
    if fault["type"] == "extra_forbidden":
        return f"{place}: unknown key{_advice(fault['loc'])}"
    plain = {
        "missing": "this key is required",
        "float_type": "give a number, without quotes",
        "int_type": "give a whole number, without quotes",
        "tuple_type": "give a list in square brackets, or [[double brackets]] for tables",
        "model_type": "give a table",
        "dict_type": "give a table",
    }
    message = plain.get(fault["type"]) or fault["msg"].removeprefix("Value error, ")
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
    key, known = str(location[-1]), _keys_at(location[:-1])
    if any(key.lower().endswith(word) for word in _SECRET_WORDS):
        return "; secrets come from the environment or a file, never from the configuration"
    nearest = difflib.get_close_matches(key.lower(), known, n=1, cutoff=0.5)
    is_typo = bool(difflib.get_close_matches(key.lower(), known, n=1, cutoff=0.8))
    homes = [name for name in Config.model_fields if not is_typo and key in _keys_at((name,))]
    if key in Config.model_fields and not is_typo:
        return "; it belongs at the top of the file, before any table"
    if homes:
        return f"; it belongs under [{homes[0]}]"
    return f"; did you mean {nearest[0]}?" if nearest else f"; known here: {', '.join(known)}"


def _keys_at(location: tuple[int | str, ...]) -> list[str]:
    table: type[BaseModel] | None = Config
    in_names = False
    for part in location:
        if in_names or table is None:
            in_names = False
        elif part in TAGS:
            table = FileSpec if part == TAGS[1] else ProviderSpec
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
