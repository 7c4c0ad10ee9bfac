"""Grids from JSON, XML and HTML: lists of records, ENTSO-E's documents and web tables."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from html.parser import HTMLParser
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np

from crosstide.errors import InputError
from crosstide.model.calendar import SLOT_S
from crosstide.sources.files import limits
from crosstide.sources.files.dates import number_as_date
from crosstide.sources.files.grid import Cell, Grid, NoTableError, as_text, quoted
from crosstide.sources.files.stamps import starts_with_date
from crosstide.sources.files.values import is_number
from crosstide.sources.provider import BadReplyError
from crosstide.sources.providers.entsoe_documents import period_grid, read_period

_Record = dict[str, Cell]

_WEB_PAGE = re.compile(r"(?i)<(!doctype html|html|head|body|table[^>]{0,300}>\s*<t[rhb])\b")
_MOST_TEXTS_AROUND = 30
_SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"
_CODES = {
    "contract_MarketAgreement.type": (
        "contract",
        {"A01": "day-ahead", "A05": "total", "A07": "intraday"},
    ),
    "psrType": ("type", {"B16": "solar", "B18": "wind offshore", "B19": "wind onshore"}),
}
_ENTSOE_UNITS = {"MAW": "MW", "MWH": "MWh", "KWT": "kW", "KWH": "kWh"}


def read_json(name: str, text: str) -> list[Grid]:
    limits.check_fields(name, sum(map(text.count, ",[{")))
    decode = json.JSONDecoder(parse_int=float).decode
    # JSON Lines has a whole record on each line.
    is_lines = re.match(r"\{[^\n]*\}\s*\n\{", text)
    try:
        document = decode("[" + re.sub(r"\}\s*\n\{", "},\n{", text) + "]" if is_lines else text)
        return _record_grids(name, document, "JSON")
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: the JSON is cut off or damaged") from None


def read_markup(name: str, text: str) -> list[Grid]:
    limits.check_fields(name, text.count("<") - text.count("</") + text.count("="))
    if _WEB_PAGE.search(text[:2000]):
        return _web_tables(name, text)
    root = _xml_root(name, text)
    if root.tag.endswith("_MarketDocument"):
        return [_market_document(name, root)]
    if root.tag == "Workbook":
        raise InputError(f"{name} is a workbook in Excel 2003's XML: save it as xlsx or CSV")
    families = {tuple(child.tag for child in parent) for parent in root.iter() if len(parent) > 1}
    repeated = {tag for tags in families for tag, count in Counter(tags).items() if count > 1}
    return _record_grids(name, _as_json(root, repeated), "XML")


def _xml_root(name: str, text: str) -> Element:
    """Parse XML without expanding entities or namespaces, which can make a small file huge."""

    def refuse(*_: object) -> None:
        raise InputError(f"{name} has a DOCTYPE, whose entities have no size limit: remove it")

    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = refuse
    parser.StartElementHandler = builder.start
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"{name}, line {error.lineno}: the XML is cut off or damaged") from None
    root = builder.close()
    for element in root.iter():
        if ":" in element.tag:
            element.tag = element.tag.rpartition(":")[2]
    return root


def _as_json(element: Element, repeated: set[str]) -> dict[str, Any]:
    """Return an element as a dict. A tag that repeats anywhere is a list everywhere."""
    node: dict[str, Any] = {}
    for child in element:
        tag, is_leaf = child.tag, not (len(child) or child.keys())
        value = (child.text or "") if is_leaf else _as_json(child, repeated)
        if tag in repeated:
            node.setdefault(tag, []).append(value)
        else:
            node[tag] = value
    # An inline schema describes the records, and is none itself.
    node.pop("schema", None)
    for key, text in element.items():
        if not key.startswith(("xmlns", "xsi:")):
            node.setdefault(key, text)
    if element.text and element.text.strip():
        node.setdefault(element.tag, element.text)
    return node


def _record_grids(name: str, document: Any, kind: str) -> list[Grid]:
    """Return a grid for each kind of record, except short lists such as links and averages."""
    kinds: dict[frozenset[str], list[tuple[list[_Record], _Record]]] = defaultdict(list)
    for records, around in _lists(document, "", {}):
        kinds[frozenset(records[0])].append((records, around))
    counts = {keys: sum(len(records) for records, _ in lists) for keys, lists in kinds.items()}
    if not counts:
        raise NoTableError(f"{name} is {kind} that holds no list of records")
    limits.check_files(name, len(counts), "tables")
    most = max(counts.values())
    return [_as_grid(name, kinds[keys]) for keys in kinds if counts[keys] * 4 >= most]


def _lists(node: Any, key: str, around: _Record) -> Iterator[tuple[list[_Record], _Record]]:
    """Yield each list of records within a node, with the texts around it, such as a unit."""
    if isinstance(node, dict) and node and all(map(_is_time, node)):
        node = [{"time": time, key or "value": value} for time, value in node.items()]
    if isinstance(node, list):
        items = [_numbered(item) if isinstance(item, list) else item for item in node]
        items = [item for item in items if isinstance(item, dict)]
        if items:
            yield [_fields(item, "") for item in items], around | {"list": key}
        for item in node:
            if isinstance(item, dict) and not {list, dict}.isdisjoint(map(type, item.values())):
                yield from _lists(item, key, around)
    elif isinstance(node, dict):
        texts: _Record = {
            k: v.strip() for k, v in node.items() if isinstance(v, str) and not is_number(v.strip())
        }
        around = dict([*(around | texts).items()][-_MOST_TEXTS_AROUND:])
        if records := _zipped(node):
            yield records, around
        for inner_key, inner in node.items():
            if isinstance(inner, list | dict) and not (records and inner_key == "data"):
                yield from _lists(inner, inner_key, around)


def _zipped(node: dict[str, Any]) -> list[_Record]:
    """Return records from arrays side by side, or from rows beside their columns' names."""
    # pandas writes an array as an object with the row numbers for keys.
    node = {k: list(v.values()) if isinstance(v, dict) and "0" in v else v for k, v in node.items()}
    arrays = {key: value for key, value in node.items() if isinstance(value, list) and value}
    if {"columns", "data"} <= set(arrays) and all(isinstance(r, list) for r in arrays["data"]):
        names = list(map(str, arrays.pop("columns")))
        arrays["data"] = [dict(zip(names, row, strict=False)) for row in arrays["data"]]
    else:
        arrays = {k: array for k, array in arrays.items() if not isinstance(array[0], list | dict)}
        if len(arrays) < 2:
            return []
    height = max(map(len, arrays.values()))
    arrays = {key: array for key, array in arrays.items() if len(array) == height}
    rows = zip(*arrays.values(), strict=True)
    return [_fields(dict(zip(arrays, row, strict=True)), "") for row in rows]


def _numbered(row: list[Any]) -> dict[str, Any]:
    return {f"column {number}": value for number, value in enumerate(row, 1)}


def _fields(record: dict[str, Any], prefix: str) -> _Record:
    """Return a record flattened, with nested names joined by dots."""
    fields: _Record = {}
    for key, value in record.items():
        if isinstance(value, str):
            fields[prefix + key] = value.strip()
        elif isinstance(value, dict):
            fields |= _fields(value, f"{prefix}{key[:100]}."[-200:])
        elif isinstance(value, float):
            fields[prefix + key] = value
        elif not isinstance(value, list):
            fields[prefix + key] = "" if value is None else str(value)
    return fields


def _is_time(cell: Cell) -> bool:
    return bool(starts_with_date(as_text(cell)) or number_as_date(cell, is_named=False))


def _as_grid(name: str, lists: list[tuple[list[_Record], _Record]]) -> Grid:
    keys = dict.fromkeys(key for records, _ in lists for record in records for key in record)
    # A time around records that have their own is when the document was made.
    has_times = any(map(_is_time, lists[0][0][0].values()))
    for _, around in lists:
        keys |= {key: None for key, text in around.items() if not (has_times and _is_time(text))}
    if len({around.get("list") for _, around in lists}) == 1 and "list" not in lists[0][0][0]:
        keys.pop("list", None)
    limits.check_shape(name, sum(len(records) for records, _ in lists), len(keys))
    columns: list[list[Cell]] = [[key] for key in keys]
    for records, around in lists:
        for key, column in zip(keys, columns, strict=True):
            shared = around.get(key, "")
            column += [record.get(key, shared) for record in records]
    return Grid(name, columns, holds_records=True)


def _market_document(name: str, root: Element) -> Grid:
    """Return ENTSO-E's document as a grid, with a row for each step and its series' labels."""
    every = [series for series in root.findall("TimeSeries") if series.find("*/Point") is not None]
    if not every:
        reason = " ".join(element.text or "" for element in root.iter("text"))
        raise NoTableError(f"{name} is an ENTSO-E document with no values: {quoted(reason)}")
    try:
        periods = [(series, period) for series in every for period in series.findall("Period")]
        grids = [period_grid(period) for _, period in periods]
        limits.check_shape(name, sum(-(-s * count // SLOT_S) for _, s, count in grids), 1)
        lists = [_period_records(series, period) for series, period in periods]
    except BadReplyError as error:
        raise InputError(f"{name}: {error}") from None
    if not lists:
        raise NoTableError(f"{name} is an ENTSO-E document with no periods of values")
    for key in {key for _, labels in lists for key in labels}:
        is_telling = len({labels.get(key) for _, labels in lists}) > 1
        if not is_telling and key not in ("unit", "Sequence", "Out Area", "In Area"):
            for _, labels in lists:
                del labels[key]
    return _as_grid(name, lists)


def _period_records(series: Element, period: Element) -> tuple[list[_Record], _Record]:
    point = {field.tag: (field.text or "").strip() for field in period.findall("Point[1]/*")}
    tag = next((tag for tag in point if tag.lower().endswith("price.amount")), "quantity")
    leaves = [*series, *series.findall("MktPSRType/psrType"), *period.findall("resolution")]
    header = {leaf.tag: (leaf.text or "").strip() for leaf in leaves} | point
    first_s, step_s, count = period_grid(period)
    span_s = first_s // SLOT_S * SLOT_S, -(-(first_s + step_s * count) // SLOT_S) * SLOT_S
    whole = read_period(period, header.get("curveType", "A01"), tag, *span_s).window(*span_s)
    stride = max(step_s // SLOT_S, 1)
    edges_s = np.append(whole.times_s[::stride], whole.end_s).astype("datetime64[s]")
    times = np.datetime_as_string(edges_s, timezone="UTC").tolist()
    steps = zip(times, times[1:], whole.values[::stride].tolist(), strict=False)
    return [{"start": s, "end": e, tag: value} for s, e, value in steps], _labels(header, tag)


def _labels(header: dict[str, str], value_tag: str) -> _Record:
    """Return a series' labels, under the names of ENTSO-E's CSV exports where they have one."""
    labels: _Record = {
        name: words.get(header[tag], header[tag])
        for tag, (name, words) in _CODES.items()
        if tag in header
    }
    labels |= {
        k: v for k, v in header.items() if v and k not in ("mRID", *_CODES) and not is_number(v)
    }
    if value_tag == "quantity":
        unit = header.get("quantity_Measure_Unit.name", "")
        labels["unit"] = _ENTSOE_UNITS.get(unit, unit)
    else:
        energy = header.get("price_Measure_Unit.name", "MWH")
        labels["unit"] = f"{header.get('currency_Unit.name', '')}/{energy}"
    origin, goal = (header.get(f"{side}_Domain.mRID", "") for side in ("out", "in"))
    if origin and goal and origin != goal:
        from crosstide.sources.providers.entsoe_requests import NAME_BY_CODE  # loads pandas

        labels["Out Area"], labels["In Area"] = (NAME_BY_CODE.get(at, at) for at in (origin, goal))
    if _SEQUENCE in header:
        # Only between a zone's own auctions is the first the one that counts.
        labels["Sequence" if origin == goal else "auction"] = f"sequence {header[_SEQUENCE]}"
    return labels


class _WebTables(HTMLParser):
    def __init__(self, name: str) -> None:
        super().__init__()
        self._name = name
        self.tables: list[list[list[str]]] = []
        self._cell: list[str] | None = None
        self._more_columns = 0
        # By column, how many more rows a cell from above covers.
        self._covered: dict[int, int] = {}
        self._cells = 0

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.handle_endtag(tag)
        if tag == "table":
            self.tables.append([])
        elif tag == "tr" and self.tables:
            self.tables[-1].append([])
            self._covered = {at: rows - 1 for at, rows in self._covered.items() if rows}
        elif tag in ("td", "th") and self.tables and self.tables[-1]:
            row = self.tables[-1][-1]
            while len(row) in self._covered:
                row.append("")
            spans = {key: int(n or 1) - 1 for key, n in attrs if re.fullmatch(r"[1-9]\d?", n or "")}
            self._cell, self._more_columns = [], spans.get("colspan", 0)
            if spans.get("rowspan"):
                self._covered[len(row)] = spans["rowspan"]
            self._cells += self._more_columns + len(self._covered) + 1
            limits.check_fields(self._name, self._cells)
        elif tag == "br":
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th", "tr", "table") and self._cell is not None:
            text = " ".join("".join(self._cell).split())
            self.tables[-1][-1] += [text, *[""] * self._more_columns]
            self._cell = None

    def handle_data(self, data: str) -> None:
        if self._cell is not None:
            self._cell.append(data)


def _web_tables(name: str, text: str) -> list[Grid]:
    """Return the tables of a web page, which is what some exports named .xls are."""
    page = _WebTables(name)
    try:
        page.feed(text)
    except AssertionError:
        raise InputError(f"{name} is a web page that is damaged") from None
    tables = [rows for rows in page.tables if len(rows) > 1]
    if not tables:
        raise NoTableError(f"{name} is a web page that holds no table")
    if not re.search(r"(?i)</table", text):
        raise InputError(f"{name} is a web page that is cut off")
    limits.check_files(name, len(tables), "tables")
    return [Grid.from_rows(name, rows) for rows in tables]
