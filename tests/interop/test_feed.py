"""The Atom feed in a feed reader's parser."""

import time
from datetime import UTC, datetime, timedelta
from xml.etree import ElementTree

import feedparser
from tuf.api.metadata import TargetFile, Targets

from rig import eventually, run, wait_for

HOSTILE = "<script>&amp;]]>\x01\uffff\u202e"


def test_the_feed_has_changes_and_incidents_and_no_refreshes(rig):
    repository = rig.repository()
    repository.roles = {f"{HOSTILE}.json": 1}
    repository.release(5)
    node = rig.node("--public-url=https://example.org/audit")
    for targets_version, hostile_version, status in [(5, 1, 200), (5, 2, 200), (5, 2, 200), (5, 1, 409)]:
        repository.roles[f"{HOSTILE}.json"] = hostile_version
        wait_for(f"{node}/signatures/{repository.release(targets_version)}", status)
    text = wait_for(f"{node}/changes.atom")
    ElementTree.fromstring(text)
    feed = feedparser.parse(text)
    assert (feed.bozo, feed.version) == (False, "atom10")
    incident, change, first = feed.entries
    assert [incident.title, change.title] == ["Incident default-1: rollback", "Timestamp 3: 1 role changed"]
    assert first.title.endswith("the first audit of epoch 1")
    assert "&lt;script&gt;&amp;amp;" in change.content[0].value and "incidents ack" in incident.content[0].value
    assert change.link == "https://example.org/audit/repositories/default"
    assert len({entry.id for entry in feed.entries}) == 3


def test_the_feed_keeps_its_id_and_an_entry_that_gains_targets_is_updated(rig):
    repository = rig.repository()
    repository.release(1)
    run(*rig.command("audit", "--deep"))
    repository.release(2)
    (repository.folder / "2.targets.json").unlink()
    run(*rig.command("audit", "--deep"))
    recorded = time.time()
    eventually(lambda: time.time() > recorded + 1)
    targets = {"x": TargetFile.from_data("x", b"x", ["sha256"])}
    repository.write("2.targets.json", Targets(2, expires=datetime.now(UTC) + timedelta(days=7), targets=targets))
    address = rig.node("--deep") + "/changes.atom"
    eventually(lambda: "1 target changed" in wait_for(address))
    feeds = [feedparser.parse(address, request_headers={"Host": host}) for host in ["a.example", "b.example"]]
    assert feeds[0].feed.link != feeds[1].feed.link and feeds[0].feed.id == feeds[1].feed.id
    assert datetime.fromisoformat(feeds[0].entries[0].updated).timestamp() > recorded
