"""The pages in headless Chromium. SCREENSHOTS=DIR keeps pictures of them."""

import os
import shutil
import subprocess
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright
from tuf.api.metadata import DelegatedRole, Delegations, TargetFile, Targets

from rig import AUDITOR, eventually, free_address, get, run, wait_for

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]


@pytest.fixture
def visit(rig):
    """Opens a page in both colour schemes and at two widths, and gives the last."""
    pictures = Path(os.environ.get("SCREENSHOTS", rig.folder))
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)

        def visit(url, name):
            backgrounds = set()
            for scheme, width in [("light", 1000), ("dark", 1000), ("light", 360), ("dark", 360)]:
                page, events = browser.new_page(color_scheme=scheme, viewport={"width": width, "height": 500}), []
                page.on("request", lambda request, events=events: events.append(request.url))
                page.on("console", lambda message, events=events: events.append(message.text))
                page.goto(url)
                page.screenshot(path=pictures / f"{name}-{scheme}-{width}.png", full_page=True, caret="initial")
                assert set(events) == {url}
                assert page.evaluate("document.documentElement.scrollWidth") <= width
                assert page.locator("script, img").count() == 0
                backgrounds.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
            assert len(backgrounds) == 2
            return page

        yield visit


@pytest.fixture
def demo(rig):
    process = rig.spawn(AUDITOR, "demo", "--listen=127.0.0.1:0", stdout=subprocess.PIPE, text=True)
    return next(line for line in process.stdout if "status page" in line).split()[-1]


def test_the_status_page_is_readable_everywhere_and_loads_nothing_else(rig, visit, demo):
    page = visit(demo, "status")
    assert page.locator(".badge").all_inner_texts() == ["ok", "2 open incidents"]
    assert page.locator(".strip li").all_inner_texts() == ["✓ 1", "✓ 2", "✕ 3", "✓ 4", "✕ 5", "✓ 6"]
    assert '"bin-295" 2 → 1' in page.inner_text("main")

    with page.expect_download() as download:
        page.get_by_role("link", name="evidence").last.click()
    assert download.value.suggested_filename == "evidence-demo-1.json"
    auditors = rig.write("auditors.toml", page.get_by_label("An auditors file").input_value())
    metadata_url = page.get_by_label("Metadata URL").input_value()
    stamp = rig.write("timestamp.json", page.request.get(f"{metadata_url}/timestamp.json").text())
    subprocess.run([AUDITOR, "verify", stamp, "--auditors", auditors, "--max-age=1h"], check=True)


def test_the_url_is_copied_by_keyboard_and_the_page_reloads_only_on_request(visit, demo):
    page = visit(demo, "keyboard")
    field, selected = page.get_by_label("Metadata URL"), "it => it.value.slice(it.selectionStart, it.selectionEnd)"
    for _ in range(page.locator("a").count()):
        if not field.evaluate("it => it === document.activeElement"):
            page.keyboard.press("Tab")
    page.keyboard.press("Control+a")
    wall = page.context.browser.new_page()
    wall.goto(demo)
    wall.get_by_role("link", name="Reload every").click()
    wall.wait_for_url("**/?reload")
    with wall.expect_event("load", timeout=60_000):
        pass
    assert field.evaluate(selected) == f"{demo}v1/repositories/demo/metadata"


def test_a_wrong_address_has_a_way_back(visit, demo):
    page = visit(demo, "before-wrong")
    for path in ["nowhere", "repositories/nobody", "v1/repositories/demo/a/b/"]:
        assert page.goto(demo + path).status == 404
        page.get_by_text("All repositories").click()
        assert page.url == demo


def test_the_first_screen_and_the_commands_follow_an_incident(rig, visit):
    repository = rig.repository()
    good, node = repository.release(5), rig.node("--deep", state="it's a state")
    address, path = f"http://{rig.address}/repositories/default", f"{Path(AUDITOR).parent}:{os.environ['PATH']}"
    wait_for(f"{node}/signatures/{good}")
    eventually(lambda: "all well" in wait_for(f"http://{rig.address}/"))
    for _ in range(12):
        wait_for(f"{node}/signatures/{repository.release(4)}", 409)
    for number in range(2, 13):
        run(AUDITOR, "incidents", "ack", f"default-{number}", "--state", rig.folder / "it's a state")
    page = visit(address, "live")
    first = page.inner_text(".situation")
    assert "clients are safe" in first and "stay on timestamp 1" in first and "It is not mended" in first
    assert "In timestamp 2," in first and "default-1 · open" in page.inner_text("main")

    def paste(label):
        return run("sh", "-ec", page.get_by_label(label).input_value(), cwd=rig.folder, env={"PATH": path})

    assert "The evidence holds" in paste("verify the evidence")
    repository.release(6)
    eventually(lambda: "It is mended" in wait_for(address))
    paste("Acknowledge it")
    eventually(lambda: "all well" in wait_for(f"http://{rig.address}/"))

    key = repository.signer.public_key
    repository.release(7, Delegations({key.keyid: key}, {"a": DelegatedRole("a", [key.keyid], 1, False, ["*"])}))
    eventually(lambda: "cannot install the targets of a broken role" in wait_for(address))
    assert "1 needs attention" in wait_for(f"http://{rig.address}/")


def test_a_repositorys_page_tells_its_story(visit, demo):
    page = visit(f"{demo}repositories/demo", "repository")
    text = page.inner_text("main")
    assert 'watched target "acme/installer.sh" is changed' in text and "the timestamp key" in text
    assert 'In timestamp 3, role "bin-295" fell from version 2 to 1.' in text
    assert 'Watched target "acme/installer.sh" is changed' in page.inner_text(".situation")
    versions = " ".join(page.locator(".axis .version").all_text_contents()).replace("…", " ").split()
    assert {"1", "3", "5", "6"} <= set(versions)
    assert [page.locator(f".axis g.{verdict}").count() for verdict in ["ok", "violation"]] == [4, 2]
    assert page.locator(".lifetimes .role").all_inner_texts()[:4] == ["root", "timestamp", "snapshot", "targets"]
    for link in page.locator("a").all():
        assert get(link.evaluate("link => link.href"))[0] == 200
    page.get_by_text("All repositories").click()
    page.get_by_role("link", name="demo", exact=True).click()
    assert page.url == f"{demo}repositories/demo"


def test_hostile_names_stay_text(rig, visit):
    role, path = "<img src=x onerror=alert(1)>\u202e" + "w" * 150, '"><script>alert(1)</script>' + "w" * 600
    repository, soon = rig.repository(), datetime.now(UTC) + timedelta(hours=1)
    key = repository.signer.public_key
    delegations = Delegations({key.keyid: key}, {role: DelegatedRole(role, [key.keyid], 1, False, ["*/*"])})

    def release(version, listed):
        targets = {path: TargetFile.from_data(path, bytes(version), ["sha256"])}
        repository.write(f"{version}.{role}.json", Targets(version, expires=soon, targets=targets))
        repository.roles = {f"{role}.json": listed}
        digest = repository.release(1, delegations)
        return f"signatures/{digest}"

    release(1, 1)
    node = rig.node("--deep", "--watch=*", "--mirror=/<b>/nowhere")
    eventually(lambda: 'role="targets"} 0' not in wait_for(f"http://{rig.address}/metrics"))
    release(2, 2)
    eventually(lambda: '"watched":true' in wait_for(f"{node}/changes"))
    wait_for(f"{node}/{release(2, 1)}", 409)
    text = visit(f"http://{rig.address}/repositories/default", "hostile").inner_text("main")
    assert text.count("<img src=x onerror=alert(1)>\\u{202e}") >= 3 and "<script>alert(1)</script>" in text
    assert "\u202e" not in text


def test_the_status_page_has_a_row_for_each_of_200_repositories(rig, visit):
    rig.repository().release(1)
    urls = {f"repository-{number:03}": rig.url for number in range(200)} | {"repository-150": f"{rig.url}/nowhere"}
    table = '[[repository]]\nname = "{}"\nurls = ["{}"]\nroot = "metadata/1.root.json"\n'
    config = rig.write("config.toml", 'state = "state"\n' + "".join(table.format(*it) for it in urls.items()))
    address = free_address()
    rig.spawn(AUDITOR, "run", "--config", config, "--listen", address, "--interval=10s", stderr=subprocess.DEVNULL)
    eventually(lambda: "1 needs attention" in wait_for(f"http://{address}/"))
    assert len(wait_for(f"http://{address}/")) < 100_000
    rows = visit(f"http://{address}/", "many").locator(".overview li")
    assert rows.count() == 200 and "repository-150" in rows.first.inner_text() and "404" in rows.first.inner_text()


@pytest.mark.parametrize("setting", [None, "own", "*", "https://other.example"])
def test_a_script_on_another_site_reads_the_node_only_if_that_is_allowed(rig, setting):
    digest = rig.repository().release(1)
    node = rig.node(*([f"--cors-origin={rig.url if setting == 'own' else setting}"] if setting else []))
    wait_for(f"{node}/signatures/{digest}")
    read = """url => fetch(url, {headers: {"If-None-Match": '"old"'}})
        .then(reply => [reply.status, reply.headers.has("ETag")], () => "refused")"""
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE).new_page()
        page.goto(rig.url)
        answers = [page.evaluate(read, f"{node}/metadata/{name}.json") for name in ["timestamp", "2.root"]]
    assert answers == ([[200, True], [404, False]] if setting in ("own", "*") else ["refused"] * 2)
