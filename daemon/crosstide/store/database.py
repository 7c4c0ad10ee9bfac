"""One SQLite file: opening, migrating, transactions and backups."""

import contextlib
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from crosstide.errors import StoreError

_BUSY_TIMEOUT_S = 20.0
_MOST_IDLE_READERS = 2
_ADVICE = {
    "SQLITE_FULL": "the disk is full; free some space, and nothing stored is lost",
    "SQLITE_IOERR": "the disk refused a read or write and may be full; nothing stored is lost",
    "SQLITE_CORRUPT": "the store is corrupt and was left as it is; restore it from a backup",
    "SQLITE_NOTADB": "the store is corrupt and was left as it is; restore it from a backup",
    "SQLITE_BUSY": "another process holds the store locked",
    "SQLITE_READONLY": "the store is read-only for this user",
    "SQLITE_CANTOPEN": "the store cannot be opened; check the folder's permissions and free space",
}


@dataclass(frozen=True)
class Schema:
    # Tells our files from any other SQLite file.
    application_id: int
    # Script `n` takes version `n` to `n + 1`. A released script never changes.
    migrations: Sequence[str]
    # Whether a commit must survive a power cut, and not only a crash.
    is_durable: bool
    # The oldest version that can be read as it is, for a backup or a preview before an upgrade.
    readable_from: int | None = None


class _ThreadState(threading.local):
    is_writing = False
    # The connection of its open snapshot.
    reader: sqlite3.Connection | None = None


class Database:
    """An SQLite file that several threads use.

    They share one connection for writing, a statement or a transaction at a time. A durable store
    is read on other connections, so that no read waits for a write.
    """

    def __init__(self, path: Path, schema: Schema, *, read_only: bool = False) -> None:
        self.path = path
        self._lock = threading.RLock()
        # Idle connections for reading; None while there is no use for any.
        self._readers: list[sqlite3.Connection] | None = None
        self._readers_lock, self._thread = threading.Lock(), _ThreadState()
        with self._explained():
            if not read_only:
                path.parent.mkdir(parents=True, exist_ok=True)
            self._connection = self._connect("ro" if read_only else "rwc")
        try:
            self._prepare(schema, read_only)
        except BaseException:
            self.close()
            raise
        self._readers = [] if schema.is_durable and not read_only else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self._readers_lock:
            readers, self._readers = self._readers, None
        for reader in readers or ():  # first, since only a writer tidies the log away
            reader.close()
        with self._lock:
            self._connection.close()

    def execute(self, sql: str, *parameters: Any) -> list[sqlite3.Row]:
        if sql.lstrip().startswith("SELECT") and not self._thread.is_writing:
            with self._explained(), self._reader() as reader:
                return reader.execute(sql, parameters).fetchall()
        with self._lock, self._explained():
            return self._connection.execute(sql, parameters).fetchall()

    @contextlib.contextmanager
    def snapshot(self) -> Iterator[None]:
        """Make this thread's reads all see the store as it was at the first of them."""
        if self._thread.reader or self._thread.is_writing or self._readers is None:
            yield
            return
        with contextlib.ExitStack() as stack:
            with self._explained():
                reader = stack.enter_context(self._reader())
                reader.execute("BEGIN")
            self._thread.reader = reader
            try:
                yield
            finally:
                self._thread.reader = None
                reader.rollback()

    def one(self, sql: str, *parameters: Any) -> sqlite3.Row | None:
        return next(iter(self.execute(sql, *parameters)), None)

    def value(self, sql: str, *parameters: Any) -> Any:
        row = self.one(sql, *parameters)
        return None if row is None else row[0]

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Commit all of the statements or none. A nested transaction joins the outer one."""
        with self._lock:
            if self._connection.in_transaction:
                yield
                return
            self.execute("BEGIN IMMEDIATE")
            self._thread.is_writing = True
            try:
                yield
                self.execute("COMMIT")
            finally:
                self._thread.is_writing = False
                if self._connection.in_transaction:
                    self.execute("ROLLBACK")

    def verify(self) -> None:
        """Read every page, and raise StoreError if any is damaged."""
        if self.value("PRAGMA quick_check(1)") != "ok":
            raise StoreError(f"{self.path}: {_ADVICE['SQLITE_CORRUPT']}")

    def backup(self, target: Path, marking: str = "") -> None:
        """Write a consistent, self-contained copy, even while another process writes.

        `marking` is a statement to run on the copy alone.
        """
        partial = target.with_name(f".{target.name}.partial")
        with self._lock, self._explained(target):
            try:
                partial.unlink(missing_ok=True)
                with contextlib.closing(sqlite3.connect(partial, isolation_level=None)) as copy:
                    self._connection.backup(copy)
                    copy.execute("PRAGMA journal_mode = DELETE")
                    copy.execute(marking)
                partial.replace(target)
            finally:
                partial.unlink(missing_ok=True)

    def _connect(self, mode: str) -> sqlite3.Connection:
        connection = sqlite3.connect(
            f"{self.path.absolute().as_uri()}?mode={mode}",
            uri=True,
            timeout=_BUSY_TIMEOUT_S,
            isolation_level=None,
            check_same_thread=False,
        )
        connection.row_factory = sqlite3.Row
        return connection

    @contextlib.contextmanager
    def _reader(self) -> Iterator[sqlite3.Connection]:
        if self._thread.reader:
            yield self._thread.reader
            return
        with self._readers_lock:
            readers = self._readers
            reader = readers.pop() if readers else None
        if readers is None:
            with self._lock:
                yield self._connection
            return
        if reader is None:
            reader = self._connect("ro")
            reader.execute("PRAGMA cache_size = -128")
        try:
            yield reader
        finally:
            with self._readers_lock:
                if self._readers is not None and len(self._readers) < _MOST_IDLE_READERS:
                    self._readers.append(reader)
                else:
                    reader.close()

    def _prepare(self, schema: Schema, read_only: bool) -> None:
        version, latest = self._version(schema), len(schema.migrations)
        if read_only:
            if version < (schema.readable_from or latest):
                raise StoreError(f"{self.path}: the store needs migrating; run `crosstide serve`")
            return
        if schema.is_durable:
            self.verify()  # before the first write, so that a damaged file is left as it is
        self.execute("PRAGMA journal_mode = WAL")
        # The system caches the file anyway, and our own cache would grow with it for months.
        self.execute("PRAGMA cache_size = -512")
        self.execute(f"PRAGMA synchronous = {'FULL' if schema.is_durable else 'NORMAL'}")
        if 0 < version < latest:
            self.backup(self.path.with_name(f"{self.path.name}.v{version}.backup"))
        if version < latest:
            self._migrate(schema)

    def _version(self, schema: Schema) -> int:
        found_id, version, tables = self.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master)"
            " FROM pragma_application_id, pragma_user_version"
        )[0]
        if found_id != schema.application_id and (found_id or tables):
            raise StoreError(f"{self.path}: this is not crosstide's store; it was left as it is")
        if version > len(schema.migrations):
            raise StoreError(
                f"{self.path}: the store is from a newer crosstide (schema version {version}; this "
                f"one knows {len(schema.migrations)}). It was left as it is; upgrade crosstide"
            )
        return int(version)

    def _migrate(self, schema: Schema) -> None:
        with self.transaction():
            # Read again under the lock, since another process may have just migrated.
            for script in schema.migrations[self._version(schema) :]:
                for statement in script.split(";\n"):
                    self.execute(statement)
            self.execute(f"PRAGMA application_id = {schema.application_id:d}")
            self.execute(f"PRAGMA user_version = {len(schema.migrations):d}")

    @contextlib.contextmanager
    def _explained(self, path: Path | None = None) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StoreError(f"{path or self.path}: {error.strerror}") from None
        except sqlite3.Error as error:
            name = getattr(error, "sqlite_errorname", "")
            advice = next((text for key, text in _ADVICE.items() if name.startswith(key)), None)
            message = f"{advice} ({error})" if advice else str(error)
            raise StoreError(f"{path or self.path}: {message}") from None
