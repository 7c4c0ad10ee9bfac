"""Where a series comes from: a number, a file, a provider, or a list of those."""

from pathlib import Path
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, ValidationInfo

from crosstide.model.settings import LISTED, Number, Settings

ProviderName = Literal[
    "entsoe", "energy_charts", "neso", "lccc", "ecb", "elia", "elexon", "nordpool"
]
# These are worked out from other series, not fetched.
DerivedName = Literal["persistence", "island", "synthetic"]


def _from_config_folder(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path):
        raise ValueError("a path cannot hold a NUL character")
    folder: Path = (info.context or {}).get("folder", Path())
    try:
        return folder / path.expanduser()
    except RuntimeError:
        raise ValueError(f"cannot find the home folder in {str(path)!r}") from None


def _known_timezone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f'{name!r} is not an IANA time zone, such as "Europe/Brussels"') from None
    return name


def _underscored(name: Any) -> Any:
    return name.replace("-", "_") if isinstance(name, str) else name


ConfigPath = Annotated[Path, AfterValidator(_from_config_folder)]
Timezone = Annotated[str, AfterValidator(_known_timezone)]


class FileSpec(Settings):
    file: ConfigPath
    column: str | None = None
    timezone: Timezone | None = None
    scale: Number = 1.0
    # Only for files whose cells are truly ambiguous, such as 01/02/2025 or 1.234.
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    # For a file with a row per direction: the flow is netted from the first zone to the second.
    from_zone: str | None = None
    to_zone: str | None = None
    # What a file of flows holds, so that a backfill can say when it planned with hindsight.
    kind: Literal["schedule", "physical"] | None = None


class ProviderSpec(Settings):
    source: Annotated[Literal[ProviderName, DerivedName], BeforeValidator(_underscored)]
    scale: Number = 1.0
    # Each defaults to what the market or link that wants the series implies.
    zone: str | None = None
    from_zone: str | None = None
    to_zone: str | None = None
    # Which flow to take from a provider that has both; by default its day-ahead schedule.
    kind: Literal["schedule", "physical"] | None = None


Spec = float | FileSpec | ProviderSpec
# Tags show in pydantic's error locations, from which the loader removes them.
TAGS = ("<number>", "<file>", "<provider>")


def _tag(value: Any) -> str | None:
    if isinstance(value, dict):
        # Sorted by its other keys too, so that a misspelt `file` or `source` gets a suggestion.
        is_file = "file" in value or ("source" not in value and "column" in value)
        return TAGS[1] if is_file else TAGS[2]
    return {int: TAGS[0], float: TAGS[0], FileSpec: TAGS[1], ProviderSpec: TAGS[2]}.get(type(value))


_OneSpec = Annotated[
    Annotated[Number, Tag(TAGS[0])]
    | Annotated[FileSpec, Tag(TAGS[1])]
    | Annotated[ProviderSpec, Tag(TAGS[2])],
    Discriminator(
        _tag,
        custom_error_type="series",
        custom_error_message="give a number, { file = ... }, { source = ... }, or a list of those",
    ),
]
Specs = Annotated[tuple[_OneSpec, ...], LISTED, Field(min_length=1, max_length=16)]
