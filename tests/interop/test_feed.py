"""The Atom feed in a feed reader's parser."""

from xml.etree import ElementTree

import feedparser

from rig import wait_for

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
