"""Where a series comes from: a number, a window, a file, a provider, a sum, or a list of those."""

import codecs
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, time
from itertools import chain
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    ValidationInfo,
    field_serializer,
    model_validator,
)

from crosstide.model.blocking import Windowed
from crosstide.model.settings import LISTED, NonNegative, Number, Settings

ProviderName = Literal[
    "entsoe",
    "energy_charts",
    "neso",
    "lccc",
    "ecb",
    "elia",
    "elexon",
    "nordpool",
    "jao",
    "regelleistung",
]
# These are worked out from other series, not fetched.
DerivedName = Literal["persistence", "island", "spread", "synthetic"]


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


def _name_or_number(column: Any) -> Any:
    if isinstance(column, str) or (type(column) is int and column >= 1):
        return column
    raise ValueError("give a header in quotes, or a column's number counted from 1")


def _known_encoding(name: str) -> str:
    try:
        b"a".decode(name, "ignore")
        # These spell text in other text, and are no encoding of files.
        if not re.search("escape|idna|punycode|utf-7", codecs.lookup(name).name):
            return name
    except (LookupError, ValueError):
        pass
    raise ValueError('give an encoding that Python knows, such as "cp1250" or "shift_jis"')


def _whole_date_format(text: str, info: ValidationInfo) -> str:
    codes = re.findall("%(.?)", text.replace("%%", ""))
    if set(codes) - set("aAbBdfHIjmMpSyYz") or len(set(codes)) < len(codes):
        raise ValueError("use only %Y %y %m %b %B %d %j %H %I %p %M %S %f %z %a %A, each once")
    parts = ("mbBj", "dj") if info.data.get("repeat") else ("Yy", "mbBj", "dj")
    if not all(set(codes) & set(part) for part in parts):
        raise ValueError(
            'give the year, the month and the day, as in "%d.%m.%Y %H:%M"; '
            'with repeat = "yearly" the year may be left out'
        )
    if "I" in codes and "p" not in codes:
        raise ValueError("%I counts to 12, so it needs %p; %H counts to 24")
    return text


def _twelve_names(names: tuple[str, ...]) -> tuple[str, ...]:
    if len({name.lower() for name in names}) == len(names) == 12 and all(
        re.fullmatch(r"[^\W\d].{0,29}", name) for name in names
    ):
        return names
    raise ValueError("give twelve different names, from January on, as the file spells them")


def _known_unit(text: str) -> str:
    if not re.fullmatch(r"[A-Z]{3}( cent)?/[kM]W(/?h)?|[kMG]?Wh?", text):
        raise ValueError(
            'give a unit such as "EUR/MWh", "NOK/kWh", "GBP cent/kWh", "EUR/MW/h", "W" or "kWh"'
        )
    return text


def _label_pairs(labels: Any) -> Any:
    """Return a table of labels as pairs, so that a spec can be hashed."""
    if isinstance(labels, list) and all(type(p) is list and len(p) == 2 for p in labels):
        labels = tuple(labels)  # as JSON holds them
    pairs = labels.items() if isinstance(labels, dict) else labels
    if isinstance(labels, dict | tuple) and all(_is_label(label) for _, label in pairs):
        return tuple(
            (str(column), str(label) if type(label) in (str, int) else tuple(map(str, label)))
            for column, label in pairs
        )
    raise ValueError(
        'give columns and the text that each must hold, as in { area = "BE" }, '
        '{ area = ["BE", "NL"] } or { product = "POS_*" }'
    )


def _is_label(label: Any) -> bool:
    texts = label if isinstance(label, list | tuple) else [label]
    return 0 < len(texts) <= 100 and all(type(text) in (str, int) for text in texts)


def _first_instant(start: Any) -> datetime:
    """Return a time with an offset in UTC, so that it is spelt alike after being stored."""
    if isinstance(start, str):
        with suppress(ValueError):
            start = datetime.fromisoformat(start)
    if isinstance(start, date) and 1971 <= start.year < 2200:
        moment = start if isinstance(start, datetime) else datetime.combine(start, time())
        return datetime.fromtimestamp(moment.timestamp(), UTC) if moment.tzinfo else moment
    raise ValueError("give the time at which the first row starts, such as 2025-01-01T00:00:00")


def _title_or_number(table: Any) -> Any:
    if (isinstance(table, str) and table.strip()) or (type(table) is int and table >= 1):
        return table
    raise ValueError("give a word of the table's title in quotes, or its number counted from 1")


def _day_or_name(day: Any) -> Any:
    if isinstance(day, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", day):
        return date.fromisoformat(day)
    if day == "name" or (isinstance(day, date) and not isinstance(day, datetime)):
        return day
    raise ValueError('give a date such as 2025-01-31, or "name" for the date in the file\'s name')


def _cable_code(code: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9]{1,10}", code):
        raise ValueError('give the start of the corridor\'s name, such as "IF2" for IF2-FR-GB')
    return code.upper()


Column = Annotated[str | int, BeforeValidator(_name_or_number)]
ConfigPath = Annotated[Path, AfterValidator(_from_config_folder)]
Timezone = Annotated[str, AfterValidator(_known_timezone)]
# Columns, each with the text that it must hold or with several such texts.
Labels = tuple[tuple[str, str | tuple[str, ...]], ...]


class FileSpec(Settings):
    file: ConfigPath
    column: Column | None = None
    timezone: Timezone | None = None
    # `scale` replaces the conversion of units, and `factor` comes on top of either.
    scale: Number = 1.0
    factor: Number = 1.0
    # Added last, in the series' final unit.
    offset: Number = 0.0
    # Only for files whose cells are truly ambiguous, such as 01/02/2025 or 1.234.
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    # For a file with a row per direction: the flow is netted from the first zone to the second.
    from_zone: str | None = None
    to_zone: str | None = None
    # What a file of flows holds, so that a backfill can say when it planned with hindsight.
    kind: Literal["schedule", "physical"] | None = None
    # The file is one typical year. This comes before time_format, whose check reads it.
    repeat: Literal["yearly"] | None = None
    # The rest describe a table that cannot be made out, and outrank what would be guessed.
    stamps: Literal["start", "end", "within"] | None = None
    unit: Annotated[str, AfterValidator(_known_unit)] | None = None
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    header_row: Annotated[int, Field(strict=True, ge=0)] | None = None
    time_column: Annotated[tuple[Column, ...], LISTED, Field(min_length=1, max_length=8)] | None = (
        None
    )
    time_format: (
        Annotated[str, Field(max_length=100), AfterValidator(_whole_date_format)] | None
    ) = None
    month_names: Annotated[tuple[str, ...], AfterValidator(_twelve_names)] | None = None
    day: Annotated[date | Literal["name"], BeforeValidator(_day_or_name)] | None = None
    period_minutes: Literal[5, 15, 30, 60] | None = None
    where: Annotated[Labels, BeforeValidator(_label_pairs)] | None = None
    table: Annotated[str | int, BeforeValidator(_title_or_number)] | None = None
    # Whether the values are a meter's running total. Left unset, values that look so are doubted.
    cumulative: Annotated[bool, Field(strict=True)] | None = None
    # For rows that have no times.
    start: Annotated[datetime, BeforeValidator(_first_instant)] | None = None
    step_minutes: Literal[1, 2, 3, 5, 6, 10, 12, 15, 20, 30, 60] | None = None

    @property
    def converts_unit(self) -> bool:
        """Whether the file's unit is converted. A `scale` replaces that, unless it is only -1."""
        return "scale" not in self.model_fields_set or self.scale == -1

    @model_validator(mode="after")
    def _one_conversion(self) -> Self:
        if self.unit and not self.converts_unit:
            raise ValueError(
                "unit and scale both convert the values: leave out scale, "
                "or write factor in its place to multiply the converted values"
            )
        return self

    @model_validator(mode="after")
    def _one_timeline(self) -> Self:
        if (self.start is None) != (self.step_minutes is None):
            raise ValueError("start and step_minutes go together, for rows that have no times")
        of_times = ("stamps", "time_column", "time_format", "day", "period_minutes")
        if self.start and (keys := [key for key in of_times if getattr(self, key)]):
            raise ValueError(f"start is for rows that have no times: leave out {keys[0]}")
        return self


class ProviderSpec(Settings):
    source: Annotated[Literal[ProviderName, DerivedName], BeforeValidator(_underscored)]
    scale: Number = 1.0
    factor: Number = 1.0
    offset: Number = 0.0
    # Each defaults to what the market or link that wants the series implies.
    zone: str | None = None
    from_zone: str | None = None
    to_zone: str | None = None
    # Which flow to take from a provider that has both; by default its day-ahead schedule.
    # For a site's generation, which forecast to take; by default the solar one.
    kind: Literal["schedule", "physical", "solar", "wind"] | None = None
    # How JAO's corridors start on a border with several links: IF2 in IF2-FR-GB and IF2-GB-FR.
    cable: Annotated[str, AfterValidator(_cable_code)] | None = None

    @model_validator(mode="after")
    def _keys_suit_the_source(self) -> Self:
        if self.cable and self.source != "jao":
            raise ValueError('cable is only for source = "jao"')
        if self.source == "spread" and (self.zone or self.from_zone or self.to_zone):
            raise ValueError("spread takes no zones: it uses this market's and the home prices")
        return self


class WindowSpec(Windowed):
    """A value that holds only within its windows."""

    value: Number

    @property
    def step_minutes(self) -> int:
        """The longest step, up to an hour, that no edge of its hours cuts."""
        return math.gcd(60, *(edge for span in self.hours or () for edge in span))

    # JSON would turn the parsed pairs into lists, so they are written as a user writes them.
    @field_serializer("hours", when_used="json-unless-none")
    def _hours_as_written(self, hours: tuple[tuple[int, int], ...]) -> list[str]:
        return ["-".join(f"{edge // 60:02}:{edge % 60:02}" for edge in span) for span in hours]

    @field_serializer("dates", when_used="json-unless-none")
    def _dates_as_written(self, dates: tuple[tuple[date, date], ...]) -> list[str]:
        return [f"{first}..{last}" for first, last in dates]


# An entry of a list that is not a sum.
Source = float | WindowSpec | FileSpec | ProviderSpec
# Tags show in pydantic's error locations, from which the loader removes them.
TAGS = ("<number>", "<file>", "<provider>", "<window>", "<sum>", "<series>")


def _tag(value: Any) -> str | None:
    if isinstance(value, dict):
        if "sum" in value:
            return TAGS[4]
        # Sorted by its other keys too, so that a misspelt `file` or `source` gets a suggestion.
        is_file = "file" in value or ("source" not in value and "column" in value)
        is_window = "source" not in value and value.keys() & WindowSpec.model_fields.keys()
        return TAGS[1] if is_file else TAGS[3] if is_window else TAGS[2]
    if type(value) in (int, float):
        return TAGS[0]
    return next((tag for tag, table in TABLES_BY_TAG.items() if type(value) is table), None)


def _by_tag(forms: str) -> Discriminator:
    message = f"give a number, {{ file = ... }}, {{ source = ... }}, {{ value = ... }}, {forms}"
    return Discriminator(_tag, custom_error_type="series", custom_error_message=message)


_TaggedSource = (
    Annotated[Number, Tag(TAGS[0])]
    | Annotated[FileSpec, Tag(TAGS[1])]
    | Annotated[ProviderSpec, Tag(TAGS[2])]
    | Annotated[WindowSpec, Tag(TAGS[3])]
)
_LIST_LENGTH = Field(min_length=1, max_length=48)
_Term = Annotated[
    tuple[Annotated[_TaggedSource, _by_tag("or a list of those; a sum cannot hold a sum")], ...],
    LISTED,
    _LIST_LENGTH,
]


class SumSpec(Settings):
    """Several series added up. Each term is a list of sources, tried in order."""

    sum: Annotated[tuple[_Term, ...], _LIST_LENGTH] = ()
    factor: Number = 1.0
    offset: Number = 0.0

    @model_validator(mode="after")
    def _has_independent_terms(self) -> Self:
        for source in ("island", "spread"):
            if uses_source([self], source):
                raise ValueError(f'a sum cannot hold source = "{source}": give that an offset')
        return self


Spec = Source | SumSpec
TABLES_BY_TAG: dict[str, type[Settings]] = {
    TAGS[1]: FileSpec,
    TAGS[2]: ProviderSpec,
    TAGS[3]: WindowSpec,
    TAGS[4]: SumSpec,
}
_OneSpec = Annotated[
    _TaggedSource | Annotated[SumSpec, Tag(TAGS[4])],
    _by_tag("{ sum = [...] }, or a list of those"),
]
Specs = Annotated[tuple[_OneSpec, ...], LISTED, _LIST_LENGTH]
# For a key that once took only a number. That stays a number, as stored fingerprints spell it.
NumberOrSpecs = Annotated[
    Annotated[NonNegative, Tag(TAGS[0])] | Annotated[Specs, Tag(TAGS[-1])],
    Discriminator(lambda value: TAGS[0] if type(value) in (int, float) else TAGS[-1]),
]


def sources_of(specs: Iterable[Spec] | None) -> list[Source]:
    """Return the entries of a list in order, with each sum replaced by the entries of its terms."""
    sources: list[Source] = []
    for spec in specs or ():
        sources += chain(*spec.sum) if isinstance(spec, SumSpec) else [spec]
    return sources


def uses_source(specs: Iterable[Spec] | None, source: str) -> bool:
    return any(isinstance(s, ProviderSpec) and s.source == source for s in sources_of(specs))


def is_fixed(spec: Spec) -> bool:
    """Return whether the configuration alone gives its values: numbers, windows and their sums."""
    return all(isinstance(source, float | WindowSpec) for source in sources_of([spec]))


def has_negative_number(specs: tuple[Spec, ...] | None) -> bool:
    values = [s.value if isinstance(s, WindowSpec) else s for s in sources_of(specs)]
    values += [
        min(s.factor, s.offset) for s in specs or () if isinstance(s, SumSpec) and is_fixed(s)
    ]
    return any(isinstance(value, float) and value < 0 for value in values)
