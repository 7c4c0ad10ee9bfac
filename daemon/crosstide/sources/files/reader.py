"""Find the files that a spec names, and parse each once for as long as it stays the same."""

import logging
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import islice
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

from crosstide.config.series import FileSpec
from crosstide.errors import InputError
from crosstide.model.notices import Notice
from crosstide.model.series import Series
from crosstide.sources.files import limits
from crosstide.sources.files.columns import Direction
from crosstide.sources.files.described.sections import chosen_table
from crosstide.sources.files.extraction import Piece, Wanted, WrongUnitError, extract, join
from crosstide.sources.files.formats.detection import read_grids
from crosstide.sources.files.grid import NoTableError
from crosstide.sources.files.layouts import find_table, has_periods_across
from crosstide.sources.files.table import Table
from crosstide.sources.files.timeline import Timeline, read_timeline
from crosstide.sources.provider import Item

__all__ = ["FileMissingError", "FileReader", "WrongUnitError"]

log = logging.getLogger(__name__)

_MOST_PATTERNS = 64
_MOST_WARNINGS = 5
# The settings that decide what tables a file holds. Series that agree in them share its parsing.
_layout = attrgetter(
    *("file", "encoding", "header_row", "time_column", "time_format", "month_names", "day"),
    *("date_order", "stamps", "period_minutes", "table", "repeat", "start", "decimal"),
)


class FileMissingError(InputError):
    """The file does not exist, or nothing matches the glob."""


class FileVersion(NamedTuple):
    """What changes whenever a file is written or replaced, even by a copy that keeps its date."""

    path: Path
    size_bytes: int
    marks: tuple[int, ...]


class _Sheet(NamedTuple):
    """One table of a file. `doubt` says why its text may not be as it was written."""

    table: Table
    timeline: Timeline
    doubt: str


class Reading(NamedTuple):
    """A series, and the doubts about how it was read that a plan made from it should state."""

    series: Series
    notices: tuple[Notice, ...] = ()


@dataclass
class _Parsed:
    """What is known of one path or glob: the tables of each file, and what was read from them."""

    files: dict[FileVersion, list[_Sheet]]
    readings: dict[tuple[Wanted, bool], Reading] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class FileReader:
    """Reads series from files. Times with no zone are in the spec's, or `default_timezone`."""

    def __init__(self, default_timezone: str) -> None:
        self._default_timezone = default_timezone
        self._parsed: dict[object, _Parsed] = {}
        self._held: dict[Path, _Parsed] = {}

    def hold(self, name: str, table: Table, timeline: Timeline) -> None:
        """Let a table in memory stand for the file of this name."""
        version = FileVersion(Path(name), 0, ())
        self._held[version.path] = _Parsed({version: [_Sheet(table, timeline, "")]})

    def read(self, spec: FileSpec, **use: Any) -> Series:
        """Return only the series of `reading`."""
        return self.reading(spec, **use).series

    def reading(
        self,
        spec: FileSpec,
        *,
        zones: Direction | None = None,
        zone: str = "",
        item: Item | None = None,
        currency: str = "",
        is_charge: bool = False,
        site_key: str = "",
    ) -> Reading:
        """Return the series in MW or per MWh or as `scale` makes it, times `factor`, plus `offset`.

        It is read-only.
        `zones` is the direction in which to net a flow when the spec names none, `item` what the
        series is for, and `currency` that which prices must be in. A charge is a rent, a levy or
        a fee, which may be small. `zone` picks the country in FCR results. `site_key` is the
        series' key under [site], if it has one.
        Raises InputError, which is a FileMissingError if there is no such file.
        """
        parsed, timezone = self._held.get(spec.file) or self._current(spec), self._default_timezone
        wanted = Wanted(spec, zones, item, currency, timezone, is_charge, zone, site_key)
        key = (wanted, "scale" in spec.model_fields_set)
        if key not in parsed.readings:
            warnings: list[str] = []
            files = parsed.files.values()
            pieces = [piece for sheets in files for piece in _pieces(sheets, wanted, warnings)]
            series = join(pieces).scaled(spec.factor)
            if spec.offset:  # only now, or netting would cancel it
                series = replace(series, values=series.values + spec.offset)
            series.values.flags.writeable = series.step_minutes.flags.writeable = False
            # The files of a glob tend to raise the same doubt, so the first stands for all.
            notices = {each["code"]: each for piece in pieces[::-1] for each in piece.notices}
            parsed.readings[key] = Reading(series, tuple(notices.values()))
            _tell(parsed, spec.file, [*(each["message"] for each in notices.values()), *warnings])
        return parsed.readings[key]

    @property
    def warnings(self) -> list[str]:
        """Return what was put right, assumed or left out in the files as they now stand."""
        every = *self._parsed.values(), *self._held.values()
        return list(dict.fromkeys(text for each in every for text in each.warnings))

    def _current(self, spec: FileSpec) -> _Parsed:
        key = _layout(spec), has_periods_across(spec)
        parsed, versions = self._parsed.pop(key, _Parsed({})), find_files(spec.file)
        if tuple(parsed.files) != versions:
            parsed = _Parsed(_load(spec, versions, parsed.files))
        self._parsed[key] = parsed
        if len(self._parsed) > _MOST_PATTERNS:
            del self._parsed[next(iter(self._parsed))]
        return parsed


def _tell(parsed: _Parsed, pattern: Path, warnings: list[str]) -> None:
    """Log the warnings. The files of a glob tend to warn alike, so a few stand for all."""
    warnings = list(dict.fromkeys(warnings))
    if (more := len(warnings) - _MOST_WARNINGS) > 0:
        warnings[_MOST_WARNINGS:] = [f"{pattern}: there are {more} more warnings"]
    for text in warnings:
        if text not in parsed.warnings:
            parsed.warnings.append(text)
            log.warning("%s", text)


@contextmanager
def _doubting(doubt: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if doubt:
            error.args = (f"{error}; {doubt}",)
        raise


def _pieces(sheets: list[_Sheet], wanted: Wanted, warnings: list[str]) -> list[Piece]:
    """Return the series from each of one file's tables that has it."""
    pieces, faults = [], []
    for table, timeline, doubt in sheets:
        try:
            with _doubting(doubt):
                pieces.append(extract(table, timeline, wanted, warnings))
        except NoTableError as fault:
            faults.append(fault)
        else:
            warnings += table.warnings
            if doubt:
                warnings.append(f"{table.name}: {doubt}")
    if not pieces:
        raise faults[0]
    return pieces


def _load(
    spec: FileSpec, versions: tuple[FileVersion, ...], known: dict[FileVersion, list[_Sheet]]
) -> dict[FileVersion, list[_Sheet]]:
    files, cells = {}, 0
    for version in versions:
        files[version] = known.get(version) or _sheets(version.path, spec)
        cells += sum(len(table.columns) * table.row_numbers.size for table, *_ in files[version])
        limits.check_cells(str(spec.file), cells)
    return files


def _sheets(path: Path, spec: FileSpec) -> list[_Sheet]:
    """Return a file's tables, passing over sheets and members that hold none, such as notes."""
    sheets, faults, cells = [], [], 0
    for grid in read_grids(str(path), read_bytes(path), spec.encoding):
        cells += len(grid.columns) * grid.height
        limits.check_cells(str(path), cells)
        try:
            with _doubting(grid.doubt):
                table = find_table(chosen_table(grid, spec.table) if spec.table else grid, spec)
                table, timeline = read_timeline(table, spec)
            sheets.append(_Sheet(table, timeline, grid.doubt))
        except NoTableError as fault:
            faults.append(fault)
    if not sheets:
        raise faults[0] if faults else NoTableError(f"{path} has no visible sheet")
    return sheets


def find_files(pattern: Path) -> tuple[FileVersion, ...]:
    with _opening(pattern):
        is_glob = bool(set("*?[") & set(str(pattern))) and not pattern.exists()
        versions = tuple(map(_version, _matches(pattern) if is_glob else [pattern]))
    limits.check_bytes(str(pattern), sum(version.size_bytes for version in versions))
    return versions


def read_bytes(path: Path) -> bytes:
    with _opening(path), path.open("rb") as file:
        data = file.read(path.stat().st_size + 1)
    limits.check_bytes(str(path), len(data))
    return data


def _matches(pattern: Path) -> list[Path]:
    # Starting from a folder that exists keeps brackets in its name from being a pattern.
    folder = next(parent for parent in pattern.parents if parent.is_dir())
    found = list(islice(folder.glob(str(pattern.relative_to(folder))), limits.MAX_FILES + 1))
    limits.check_files(str(pattern), len(found))
    # Editors and spreadsheets leave hidden copies and lock files beside the real ones.
    paths = sorted(p for p in found if p.is_file() and not p.name.startswith((".", "~$")))
    if not paths:
        raise FileMissingError(f"no file matches {pattern}")
    return paths


def _version(path: Path) -> FileVersion:
    about = path.stat()
    if stat.S_ISDIR(about.st_mode):
        raise InputError(f"{path} is a folder: name a file, or several as in {path / '*.csv'}")
    if not stat.S_ISREG(about.st_mode):
        raise InputError(f"{path} is not a regular file")
    return FileVersion(path, about.st_size, (about.st_mtime_ns, about.st_ctime_ns, about.st_ino))


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, NotADirectoryError):
        raise FileMissingError(f"{path} does not exist") from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot read {path}: {getattr(error, 'strerror', None) or error}"
        ) from None
