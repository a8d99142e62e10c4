"""The console and the EventSource example, in headless Chromium. Set SCREENSHOTS to a folder to keep pictures."""

import contextlib
import functools
import http.server
import os
import re
import shutil
import socket
import subprocess
import threading
from pathlib import Path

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
        assert asked > sent > asked / 3
        expect(page.locator("#bytes")).to_contain_text("Compression made that")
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


@contextlib.contextmanager
def server(*words):
    with subprocess.Popen([PROGRAM, *words], stdout=subprocess.PIPE, text=True) as child:
        try:
            yield child.stdout.readline().split()[-1]
        finally:
            child.terminate()


def put(url, name, xml):
    subprocess.run([PROGRAM, "put", name, "-s", url], input=xml, text=True, check=True)


def test_a_pattern_is_picked_among_ten_thousand_names(page, tmp_path):
    for number in range(10_000):
        (tmp_path / f"{number}.xml").write_text(f"<a n='{number}'/>")
    with demo() as url:
        subprocess.run([PROGRAM, "put", "all", tmp_path, "-s", url], check=True)
        page.goto(url)
        page.select_option("#documents", "all/**")
        assert page.locator("#documents option").count() < 300
        ask(page, "/a[@n > 9997]")
        expect(page.locator("#answers li")).to_have_count(2)
        page.click("#watch")
        put(url, "all/new.xml", "<a n='10000'/>")
        expect(page.locator("#answers")).to_contain_text("all/new.xml")
        page.select_option("#documents", "")
        page.fill("#document", "all/777")
        expect(page.locator("#names option")).to_have_count(11)


def test_a_past_version_is_picked(page):
    with demo("--keep-history", "1h") as url:
        put(url, "auction", "<site/>")
        page.goto(url)
        ask(page, "count(/site/*) > 0")
        expect(page.locator("#answers")).to_contain_text("false")
        page.select_option("#past", "1")
        expect(page.locator("#answers")).to_contain_text("true")


def test_an_event_source_outlives_an_outage_of_the_origin(page, tmp_path):
    listen = """() => {
        window.source = new EventSource("v1/docs/d/watch?q=string(/)");
        for (const name of ["snapshot", "delta", "problem"])
            source.addEventListener(name, ({ data }) => { document.title = `${name} ${data}`; });
    }"""
    flags = "--listen", "127.0.0.1:0", "--max-staleness", "300ms", "--max-wait", "1s"
    with contextlib.ExitStack() as first:
        origin = first.enter_context(server("origin", "--listen", "127.0.0.1:0", "--data", tmp_path))
        put(origin, "d", "<a>before</a>")
        with server("proxy", "--origin", origin, *flags) as url:
            page.goto(url)
            page.evaluate(listen)
            expect(page).to_have_title(re.compile("before"))
            first.close()
            expect(page).to_have_title(re.compile("^problem"))
            with server("origin", "--listen", origin.removeprefix("http://"), "--data", tmp_path):
                put(origin, "d", "<a>after</a>")
                expect(page).to_have_title(re.compile("after"))


def test_the_manuals_nginx_serves_the_console_and_the_link_under_a_prefix(page, tmp_path):
    location = re.search(r"```nginx\n(.*?)```", Path("docs/deployment.md").read_text(), re.DOTALL)[1]
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    temporary = "".join(
        f"{kind}_temp_path {tmp_path};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    with demo() as url, contextlib.ExitStack() as stack:
        (tmp_path / "nginx.conf").write_text(
            f"daemon off; master_process off; pid {tmp_path}/pid; events {{}} http {{ access_log off; {temporary}"
            f"server {{ listen 127.0.0.1:{port}; {location.replace('http://127.0.0.1:7401', url)} }} }}"
        )
        nginx = stack.enter_context(subprocess.Popen(["nginx", "-e", "stderr", "-c", tmp_path / "nginx.conf"]))
        stack.callback(nginx.terminate)
        front = f"http://127.0.0.1:{port}/minview"
        while subprocess.run([PROGRAM, "list", "-s", front], check=False).returncode:
            assert nginx.poll() is None
        behind = stack.enter_context(server("proxy", "--listen", "127.0.0.1:0", "--origin", front))
        put(behind, "in/a.xml", "<a>first</a>")
        # Browsers send this header only over TLS or to loopback, so the console must do without.
        page.route("**/v1/**", lambda route: route.continue_(headers=route.request.headers | {"sec-fetch-site": ""}))
        page.goto(f"{front}/")
        page.select_option("#documents", "in/a.xml")
        ask(page, "/a")
        expect(page.locator("#answers")).to_contain_text("first")
        page.click("#watch")
        expect(page.locator("#version")).to_contain_text("live")
        put(behind, "in/a.xml", "<a>second</a>")
        expect(page.locator("#answers")).to_contain_text("second")
        assert "second" in subprocess.check_output([PROGRAM, "query", "in/*", "/a", "-s", behind], text=True)
