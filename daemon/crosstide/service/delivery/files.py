"""Each day's latest revision as JSON and CSV in the data directory."""

from dataclasses import dataclass
from pathlib import Path

from crosstide.output import csv_text, json_text, write_atomically
from crosstide.planning.document import Document
from crosstide.service.delivery.publisher import DeliveryError, Publisher
from crosstide.store.documents import FOLDERS


@dataclass
class FilePublisher(Publisher):
    data_dir: Path

    def send(self, kind: str, document: Document) -> None:
        folder = self.data_dir / FOLDERS[kind]
        try:
            folder.mkdir(exist_ok=True)
        except OSError as error:
            raise DeliveryError(f"{folder}: cannot make the folder: {error.strerror}") from None
        # The JSON goes last, so whoever watches for it finds a CSV that is no older.
        write_atomically(folder / f"{document['day']}.csv", csv_text(document["steps"]))
        write_atomically(folder / f"{document['day']}.json", json_text(document))
