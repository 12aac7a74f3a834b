"""The status page in headless Chromium. SCREENSHOTS=DIR keeps pictures of it."""

import os
import shutil
import subprocess
from pathlib import Path

from playwright.sync_api import sync_playwright

from rig import AUDITOR

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]


def test_the_demo_page_is_readable_everywhere_and_loads_nothing_else(rig):
    demo = rig.spawn(AUDITOR, "demo", "--listen=127.0.0.1:0", stdout=subprocess.PIPE, text=True)
    url = next(line for line in demo.stdout if "status page" in line).split()[-1]
    pictures, backgrounds = Path(os.environ.get("SCREENSHOTS", rig.folder)), set()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        for scheme, width in [("light", 1000), ("dark", 1000), ("light", 360), ("dark", 360)]:
            page, events = browser.new_page(color_scheme=scheme, viewport={"width": width, "height": 500}), []
            page.on("request", lambda request, events=events: events.append(request.url))
            page.on("console", lambda message, events=events: events.append(message.text))
            page.goto(url)
            page.screenshot(path=pictures / f"status-{scheme}-{width}.png", full_page=True, caret="initial")
            assert set(events) == {url}
            assert page.locator(".badge").all_inner_texts() == ["ok", "2 open incidents"]
            assert page.locator(".strip li").all_inner_texts() == ["✓ 1", "✓ 2", "✕ 3", "✓ 4", "✕ 5", "✓ 6"]
            assert '"bin-2a7" 2 → 1' in page.inner_text("main")
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            backgrounds.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
        assert len(backgrounds) == 2

        with page.expect_download() as download:
            page.get_by_role("link", name="evidence").last.click()
        assert download.value.suggested_filename == "evidence-demo-1.json"
        auditors = rig.write("auditors.toml", "quorum = 1\n" + page.locator("pre").last.inner_text())
        metadata_url = page.locator("pre").first.inner_text()
        stamp = rig.write("timestamp.json", page.request.get(f"{metadata_url}/timestamp.json").text())
        subprocess.run([AUDITOR, "verify", stamp, "--auditors", auditors, "--max-age=1h"], check=True)
        with page.expect_event("load", timeout=60_000):
            pass
