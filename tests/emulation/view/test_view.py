"""`qoslab view` on one real lab: the page in headless Chromium, and the guards of its server."""

import contextlib
import http.client
import http.server
import json
import re
import shutil
import subprocess
import threading
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from emulation.lab.instruments.player import Player
from emulation.traffic.flow import Flow
from tests.support.labs import QOSLAB, qoslab, running_lab
from tests.support.tools import unavailable

pytestmark = pytest.mark.namespaces

X = "<b>x</b>"
SHORT, LONG = ["h", "a", X, "d"], ["h", "a", "b", "c", "d"]
TOPOLOGY = {
    "routers": ["a", X, "b", "c", "d", "e"],
    "links": [
        {"ends": ["a", X], "bandwidth": "2Mbit"},
        {"ends": [X, "d"]},
        {"ends": ["a", "b"]},
        {"ends": ["b", "c"], "delay": "2ms"},
        {"ends": ["b", "c"], "delay": "2ms"},
        {"ends": ["c", "d", "e"]},
    ],
    "hosts": {"h": "a"},
    "classes": [
        {"name": "<i>video</i>", "dscp": 34, "bandwidth": "4Mbit"},
        {"name": "huge", "dscp": 10, "bandwidth": "1Gbit"},
    ],
    "dead": 2,
}
FAIL_LINK = {"node": "a", "link": 1, "failure": "carrier"}
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]

expect.set_options(timeout=15_000)


@pytest.fixture(scope="module")
def lab():
    with running_lab(TOPOLOGY, "--no-wait") as started:  # It converges while the view and the browser start.
        yield started


@pytest.fixture(scope="module")
def view(lab):
    command = [*QOSLAB, "view", "--json", "--lab", lab.name]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process, json.loads(process.stdout.readline())["url"]
        finally:
            process.terminate()
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 0


@pytest.fixture(scope="module")
def url(view):
    return view[1]


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not program:
        unavailable("not installed: chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=FLAGS)


@pytest.fixture(scope="module")
def shared_page(browser, url, lab):
    page, errors, requests = browser.new_page(), [], []
    page.on("pageerror", errors.append)
    page.on("request", lambda request: requests.append(request.url))
    page.goto(url)
    lab.wait_converged()
    return page, errors, requests


@pytest.fixture
def page(shared_page, url):
    page, errors, requests = shared_page
    yield page
    assert errors == []
    assert all(each.startswith(url) for each in requests)
    assert page.locator("b b, i:not(:empty), svg b, .way b").count() == 0


def send(url, name, body=None, **headers):
    """The status, the body and the headers of the answer."""
    parts = urlsplit(url)
    text = json.dumps(body) if isinstance(body, dict) else body
    headers = {"Content-Type": "application/json"} | {key.replace("_", "-"): headers[key] for key in headers}
    with contextlib.closing(http.client.HTTPConnection(parts.netloc, timeout=30)) as connection:
        connection.request("GET" if body is None else "POST", parts.path + name, text, headers)
        answer = connection.getresponse()
        return answer.status, answer.read().decode(), answer.headers


def trace(url, source, target, **more):
    return json.loads(send(url, "trace", {"source": source, "target": target, **more})[1])


def way(nodes):
    return " \u203a ".join(nodes)


def has_carrier(lab, node):
    return "LOWER_UP" in lab.run(node, ["ip", "link", "show", "e0"]).stdout


def click(page, label):
    """With the mouse, as Playwright takes a level line for invisible."""
    box = page.get_by_label(label, exact=True).bounding_box()
    page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)


def choose(page, dscp):
    for field, value in (("source", "h"), ("target", "d"), ("dscp", dscp)):
        page.select_option(f"#{field}", value)


def test_names_stay_text(page):
    expect(page.locator("svg .name")).to_have_text(["a", X, "b", "c", "d", "e", "h"])
    expect(page.locator("#dscp option").nth(1)).to_have_text("<i>video</i>")
    expect(page.locator("#events")).to_contain_text(f"neighbour {X}")
    page.get_by_label(f"router {X}").hover()
    expect(page.locator("#details b")).to_have_text(X)


def test_each_class_shows_the_path_its_packets_take(page):
    choose(page, "34")
    expect(page.locator("#traced .way")).to_have_text([way(LONG)] * 2)  # One for each parallel link.
    expect(page.locator("svg .probed polyline")).to_have_count(2)
    choose(page, "10")
    expect(page.locator("#traced")).to_contain_text(f"{way(SHORT)}No path fits the class at a, {X}")


def test_a_flow_shows_with_its_path_and_its_load(page, lab):
    with Player(lab, [Flow(name="bulk", source="h", target="d", rate=1_400_000, stop=30)]) as player:
        player.start()
        expect(page.locator("#flows li")).to_have_text(f"best effort from h to d{way(SHORT)}")
        expect(page.locator(".badge.busy")).to_have_text(re.compile("^7[0-3]%$"))  # With OSPF and probes.
        page.uncheck("#flows input")
        expect(page.locator("svg .colour0")).to_have_count(0)


def test_a_link_shows_its_detours(page):
    page.get_by_label("link a - b").focus()
    expect(page.locator("#details")).to_contain_text(f"Detour: {way(['a', X, 'd', 'c', 'b'])}")


def test_an_explicit_path_is_listed_and_traced(page, lab):
    add = ["qosd", "path", "add", "<u>p</u>", "--to", lab.address("d"), "--bandwidth", "5Mbit"]
    lab.run("a", [*add, "--udp-port", "5004"])
    expect(page.locator("#paths li")).to_have_text(f"<u>p</u> up trace{way(LONG[1:])}")
    page.click("#paths button")
    expect(page.locator("#traced .way")).to_have_text([way(LONG[1:])])
    lab.run("a", ["qosd", "path", "del", "<u>p</u>"])


def test_the_path_is_the_kernels_even_when_the_daemon_knows_nothing_of_it(lab, url):
    lab.wait_converged()
    lab.run("b", ["ip", "route", "add", "blackhole", lab.address("c"), "metric", "1"])
    found = trace(url, "h", "c", dscp=63)
    lab.run("b", ["ip", "route", "del", "blackhole", lab.address("c"), "metric", "1"])
    assert {"nodes": ["h", "a", "b"], "links": [7, 3], "arrived": False} in found["routes"]


def test_a_click_fails_a_link_and_another_restores_it(page, lab):
    choose(page, "0")
    click(page, f"link a - {X}")
    expect(page.locator(".wire.down")).to_have_count(1)
    assert not has_carrier(lab, X)
    expect(page.locator("#events .lab").first).to_contain_text(f"link a - {X} fails")
    expect(page.locator("#traced .way").first).to_have_text(way(LONG))
    click(page, f"link a - {X}")
    expect(page.locator("#traced .way")).to_have_text([way(SHORT)])
    assert has_carrier(lab, X)


def test_a_click_fails_a_node_silently_and_the_command_line_restores_it(page, lab, url):
    page.check("[value=silent]")
    click(page, f"router {X}")
    expect(page.locator(".wire.silent")).to_have_count(2)
    assert lab.describe()["failures"] == [{"kind": "node", "node": X, "silent": True}]
    assert has_carrier(lab, "a")
    assert trace(url, "a", X)["arrived"] == 0  # Though its tap still sees them.
    lab.restore_node(X)
    expect(page.locator("#events .lab").first).to_contain_text(f"{X} is restored")
    expect(page.locator(".wire.silent")).to_have_count(0)


def test_on_a_lan_a_click_cuts_one_cable(page, lab):
    page.check("[value=carrier]")
    click(page, "cable of e")
    expect(page.locator(".wire.down")).to_have_count(1)
    assert not has_carrier(lab, "e")
    click(page, "cable of e")
    expect(page.locator(".wire.down")).to_have_count(0)
    assert has_carrier(lab, "e")


def test_a_page_of_another_origin_cannot_act_even_with_the_token(browser, lab, url):
    script = """([url, body]) => Promise.allSettled([
        fetch(url + "change", {method: "POST", body, mode: "no-cors"}),
        fetch(url + "change", {method: "POST", body, headers: {"Content-Type": "application/json"}}),
        fetch(url + "state"),
    ]).then((results) => results.map((each) => each.status))"""
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler) as other:
        threading.Thread(target=other.serve_forever, args=[0.05], daemon=True).start()
        page = browser.new_page()
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        outcomes = page.evaluate(script, [url, json.dumps(FAIL_LINK)])
        other.shutdown()
    assert outcomes[1:] == ["rejected", "rejected"]
    assert lab.describe()["failures"] == []


@pytest.mark.parametrize(
    ("body", "headers", "status", "cause"),
    [
        (FAIL_LINK, {"Host": "rebound.example"}, 403, "only as 127.0.0.1"),
        (FAIL_LINK, {"Host": "localhost.example", "Origin": "http://localhost.example"}, 403, "only as"),
        (FAIL_LINK, {"Origin": "http://127.0.0.1:1"}, 403, "another page"),
        (FAIL_LINK, {"Origin": "null"}, 403, "another page"),
        (FAIL_LINK, {"Content_Type": "text/plain"}, 415, "application/json"),
        ("", {"Content_Length": "99999999"}, 400, "Content-Length"),
        ("{", {}, 400, "truncated"),
        (FAIL_LINK | {"link": 0}, {}, 400, "no link 0"),
        (FAIL_LINK | {"node": "nobody"}, {}, 400, "no node 'nobody'"),
        (FAIL_LINK | {"failure": "melt"}, {}, 400, "melt"),
    ],
)
def test_a_bad_request_is_explained_and_changes_nothing(lab, url, body, headers, status, cause):
    answer = send(url, "change", body, **headers)
    assert answer[0] == status
    assert cause in answer[1]
    assert lab.describe()["failures"] == []


def test_nothing_is_served_without_the_token(url):
    root = f"http://{urlsplit(url).netloc}/"
    for base in (root, f"{root}%C3%A9/", url[:-2] + "/"):
        assert {send(base, name)[0] for name in ("", "state", "map", "view.js")} == {403}
        assert send(base, "change", FAIL_LINK)[0] == 403
    assert send(url, "../server.py")[0] == send(url, "change")[0] == 404


def test_it_listens_on_loopback_only_and_works_through_a_tunnel(lab, url):
    port = urlsplit(url).port
    rows = [
        line.split() for name in ("tcp", "tcp6") for line in Path("/proc/net", name).read_text().splitlines()
    ]
    assert [row[1] for row in rows if row[1].endswith(f":{port:04X}") and row[3] == "0A"] == [
        f"0100007F:{port:04X}"
    ]
    status, _, headers = send(url, "", Host="localhost:8600")
    assert status == 200
    assert "frame-ancestors 'none'" in headers["Content-Security-Policy"]
    assert "--port" in qoslab("view", "--port", port, lab=lab, check=False).stderr


def test_the_view_ends_with_its_lab(page, lab, view):
    """Last, as it takes the shared lab down."""
    lab.down()
    assert view[0].wait(15) == 0
    expect(page.locator("#problem")).to_contain_text("does not answer")
