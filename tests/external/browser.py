"""The console and the EventSource example, in headless Chromium. Set SCREENSHOTS to a folder to keep pictures."""

import contextlib
import functools
import http.server
import os
import re
import shutil
import subprocess
import threading

import pytest
from playwright.sync_api import expect, sync_playwright

PROGRAM = os.environ["PROGRAM"]
expect.set_options(timeout=60_000)


@contextlib.contextmanager
def demo(*flags):
    with subprocess.Popen(
        [PROGRAM, "demo", "--listen", "127.0.0.1:0", *flags], stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            yield next(line for line in child.stdout if "listening on" in line).split()[-1]
        finally:
            child.terminate()


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "chromium is not on PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def page(browser):
    with browser.new_context(viewport={"width": 1280, "height": 900}) as context:
        page, faults = context.new_page(), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or faults.append(request.url))
        page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
        yield page
        assert not faults


def picture(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{name}.png", full_page=True)


def ask(page, queries):
    page.fill("#queries", queries)
    page.keyboard.press("Control+Enter")


def test_a_query_set_shows_answers_views_and_bytes_and_is_then_a_hit(page):
    with demo() as url:
        page.goto(url)
        expect(page.locator("#documents")).to_have_value("auction")
        page.click("#run")
        expect(page.locator("#answers article")).to_have_count(3)
        expect(page.locator("#views")).to_contain_text("//item[@price > 900]")
        asked, sent = (bar.bounding_box()["width"] for bar in page.locator("#bytes .bar").all())
        assert asked > 2 * sent > 0
        page.click("#apply")
        expect(page.locator("#upkeep .ignored").first).to_be_visible()
        expect(page.locator("#totals")).to_contain_text("% saved")
        expect(page.locator("#history")).to_contain_text(re.compile("last ([3-9]|[0-9]{2,}) seconds"))
        picture(page, "light")
        light = page.evaluate("getComputedStyle(document.body).backgroundColor")
        page.emulate_media(color_scheme="dark")
        assert page.evaluate("getComputedStyle(document.body).backgroundColor") != light
        picture(page, "dark")
        page.click("#run")
        expect(page.locator("#bytes")).to_contain_text("Nothing crossed the origin link")
        page.set_viewport_size({"width": 380, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 380
        picture(page, "narrow")


def test_a_watched_query_follows_an_update_by_keyboard_alone(page):
    with demo() as url:
        page.goto(url)
        expect(page.locator("#documents")).to_have_value("auction")

        def tab_to(name):
            for _ in range(40):
                page.keyboard.press("Tab")
                if page.evaluate("document.activeElement.id") == name:
                    return
            pytest.fail(f"Tab never reaches {name}")

        tab_to("watch")
        page.keyboard.press("Enter")
        expect(page.locator("#version")).to_have_text("version 1, live")
        tab_to("value")
        page.keyboard.type("12345\n")
        expect(page.locator("#answers")).to_contain_text("<current>12345</current>")
        expect(page.locator("#upkeep li").first).to_contain_text("patched")
        page.fill("#target", "(//item[@price < 900])[1]/@price")
        page.keyboard.press("Enter")
        expect(page.locator("#upkeep li").first).to_contain_text("refreshed")
        expect(page.locator("#answers")).to_contain_text('price="12345"')
        picture(page, "watch")


def test_errors_point_at_their_place_and_long_answers_are_paged(page):
    with demo() as url:
        page.goto(url)
        expect(page.locator("#documents")).to_have_value("auction")
        ask(page, "/site\n\n//*[. = '𝄞' and ]")
        expect(page.locator("#ask-error mark")).to_have_text("]")
        assert page.evaluate("queries.value.slice(queries.selectionStart)") == "]"
        picture(page, "error")
        ask(page, "//person/@id")
        expect(page.locator("#answers li")).to_have_count(20)
        page.get_by_role("button", name="Next").first.click()
        expect(page.locator("#answers li").first).to_have_text('id="person20"')
        expect(page.locator("#ask-error")).to_be_empty()


def test_with_a_token_an_upload_is_only_ever_shown_as_text(page):
    markup = "<img src=x onerror='throw 1'>"
    with demo("--write-token", "secret") as url:
        page.goto(url)
        expect(page.locator("#notice")).to_contain_text("needs a token")
        page.fill("#token", "secret")
        page.keyboard.press("Enter")
        expect(page.locator("#documents")).to_have_value("auction")
        xml = f"<r xmlns='urn:r'><script>throw 1</script><![CDATA[{markup}]]></r>"
        page.set_input_files("#upload", {"name": "<b>&.xml", "mimeType": "text/xml", "buffer": xml.encode()})
        expect(page.locator("#documents")).to_have_value("<b>&")
        page.click("summary")
        page.fill("#namespaces", "r=urn:r")
        ask(page, "/r:r\nstring(/r:r/text())")
        expect(page.locator("#answers")).to_contain_text("<script>throw 1</script>")
        expect(page.locator("#answers")).to_contain_text(markup)
        page.click("#watch")
        expect(page.locator("#version")).to_contain_text("live")
        expect(page.locator("body img, body script, body b")).to_have_count(0)
        page.set_input_files("#upload", {"name": "bad.xml", "mimeType": "text/xml", "buffer": b"<a>\n</b>"})
        expect(page.locator("#notice")).to_contain_text("line 2")


def test_the_eventsource_example_works_only_from_an_allowed_origin(page):
    files = functools.partial(http.server.SimpleHTTPRequestHandler, directory="examples")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), files) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        origin = f"http://127.0.0.1:{site.server_port}"
        with demo() as url:
            page.goto(f"{origin}/eventsource.html?server={url}")
            expect(page.locator("#state")).to_have_text("refused")
        with demo("--cors-origin", origin) as url:
            page.goto(f"{origin}/eventsource.html?server={url}")
            expect(page.locator("#state")).to_have_text("version 1")
            subprocess.run(
                [PROGRAM, "update", "-s", url, "auction", "set", "//open_auction[2]/current", "7"], check=True
            )
            expect(page.locator("li").nth(1)).to_have_text("<current>7</current>")
        site.shutdown()
