"""The reader over a daemon's life: files arrive, change and go."""

import gc
import os
import subprocess
import sys

import pytest

from crosstide.config.series import FileSpec
from crosstide.errors import InputError
from crosstide.model.series import Series
from crosstide.sources.files import reader as reader_module
from crosstide.sources.files.reader import FileMissingError, FileReader
from crosstide.sources.files.table import Table
from crosstide.sources.files.timeline import Timeline
from tests.support.files import read, step_values


def day(number, value):
    return ["time,a,b", *(f"2025-01-{number:02}T0{hour}:00Z,{value},7" for hour in (0, 1))]


@pytest.fixture
def opened(monkeypatch):
    """The names of the files read so far."""
    names, read_bytes = [], reader_module.read_bytes
    monkeypatch.setattr(
        reader_module, "read_bytes", lambda p: names.append(p.name) or read_bytes(p)
    )
    return names


@pytest.mark.parametrize("name", ["prices.csv", "*.csv", "later/*.csv", "later/prices.csv"])
def test_a_file_that_has_not_arrived(tmp_path, name):
    with pytest.raises(FileMissingError, match=str(tmp_path)):
        read(tmp_path / name)


def test_only_regular_files_are_opened(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path, message in ((tmp_path, "is a folder"), (tmp_path / "pipe", "not a regular file")):
        with pytest.raises(InputError, match=message):
            read(path)


def test_a_file_is_parsed_once_until_it_changes(write, opened):
    reader, path = FileReader("UTC"), write(day(1, 1))
    a, b = (FileSpec(file=path, column=name) for name in "ab")
    assert [reader.read(spec).values[0] for spec in (a, b, a)] == [1, 7, 1]
    assert opened == ["prices.csv"]

    before = path.stat()
    write(day(1, 2), "new").replace(path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert reader.read(a).values[0] == 2
    path.unlink()
    with pytest.raises(FileMissingError):
        reader.read(a)


def test_a_glob_reads_only_what_is_new(write, opened):
    reader, first = FileReader("UTC"), write(day(1, 1), "1.csv")
    spec = FileSpec(file=first.with_name("*.csv"), column="a")
    assert step_values(reader.read(spec)) == [1, 1]
    write(day(2, 2), "2.csv")
    assert step_values(reader.read(spec)) == [1, 1, 2, 2]
    first.unlink()
    assert step_values(reader.read(spec)) == [2, 2]
    assert opened == ["1.csv", "2.csv"]


def test_a_scale_of_one_is_not_taken_for_no_scale(write):
    reader, path = FileReader("UTC"), write(["time,GW", "2025-01-01T05:00Z,2"])
    specs = FileSpec(file=path), FileSpec(file=path, scale=1)
    assert [reader.read(spec).values[0] for spec in specs] == [2000, 2]


def test_the_reader_does_not_grow(write, tmp_path):
    reader, spec = FileReader("UTC"), FileSpec(file=tmp_path / "*.csv", column="a")

    def objects_after(numbers):
        for number in numbers:
            path = write(day(1, number), f"{number}.csv")
            assert reader.read(spec).values[0] == number
            path.unlink()
        gc.collect()
        return sum(type(found) in (Table, Timeline, Series) for found in gc.get_objects())

    assert objects_after(range(2)) == objects_after(range(2, 30))


def test_csv_needs_no_slow_library(write):
    code = (
        "import sys; from crosstide.sources.files.reader import FileReader, FileSpec;"
        "FileReader('UTC').read(FileSpec(file=sys.argv[1], column='a'));"
        "print({'pandas', 'pyarrow', 'python_calamine'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", code, write(day(1, 1))], text=True)
    assert output == "set()\n"
