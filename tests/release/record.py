"""Record the imported crosstide as a release: `python -m tests.release.record`."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import crosstide
from crosstide.service.metrics.catalogue import Metric
from tests.release import contents
from tests.release.sites import DATA, RECORDS, restore, running, save
from tests.release.stories import STORIES, TODAY
from tests.release.surface import surface


def record_site(name, work, record):
    story, quiet_at = STORIES[name]
    with story(work / name) as site:
        # The manual lets anyone delete these, and they would only add bulk.
        for file in Path(DATA).glob("*/20*"):
            if file.stem < TODAY:
                file.unlink()
        expected = {"documents": contents.documents(site), "state": contents.state(site)}
    if name == "frozen":
        expected["backfill"] = contents.backfill(work / name)
    save(work / name, record)
    with running(restore(record, work / f"{name} restored"), quiet_at[0]) as site:
        assert contents.state(site) == expected["state"], "the dump is not faithful"
        expected["messages"] = contents.messages(site)
    expected["quiet_at"] = quiet_at
    (record / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


def record_surface(work, record):
    found = surface(work)
    scraped = {line.partition(":")[0] for line in found["metrics"]}
    unseen = {metric.public_name for metric in Metric} - scraped
    assert not unseen, f"extend the stories, since none shows {unseen}"
    record.mkdir()
    for kind, lines in found.items():
        (record / f"{kind}.txt").write_text("".join(f"{line}\n" for line in sorted(lines)))


def main():
    target = RECORDS / crosstide.__version__
    if target.exists():
        sys.exit(f"{crosstide.__version__} is recorded already, and a record never changes")
    with tempfile.TemporaryDirectory() as temporary:
        work, record = Path(temporary), Path(temporary, "record")
        for name in STORIES:
            record_site(name, work, record / "sites" / name)
        (work / "afresh").mkdir()
        record_surface(work / "afresh", record / "surface")
        shutil.copytree(record, target)
    print(f"Recorded {Path(crosstide.__file__).parent} in {target}")


if __name__ == "__main__":
    main()
