"""The status page of a real cluster, in a real browser. The last tests take the cluster apart."""

import json
from types import SimpleNamespace

import pytest

from testbed.origin.process import running_origin
from testbed.origin.synthetic import object_path
from tests.support.browser import Browser
from tests.support.cluster import LiveCluster
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

SECRET = "only-for-this-test"
MARKUP = '<img/src=x/onerror=document.title="run">&amp;'
HOSTILE = f"{object_path('a.mp4', 1000)}?{MARKUP}"
LEAVES = ("e1", "an-edge-with-a-rather-long-name")
# WCAG's contrast between the text and the card behind it, at its worst.
CONTRAST = r"""(() => {
  const light = (colour) => colour.match(/\d+/g).slice(0, 3)
    .map((v) => ((v / 255 + 0.055) / 1.055) ** 2.4)
    .reduce((sum, v, i) => sum + v * [0.2126, 0.7152, 0.0722][i], 0.05);
  const card = light(getComputedStyle(document.querySelector("section")).backgroundColor);
  const ratios = Array.from(document.querySelectorAll("h2, small, td, dt, text"), (element) => {
    const style = getComputedStyle(element);
    const text = light(element instanceof SVGElement ? style.fill : style.color);
    return Math.max(text / card, card / text);
  });
  return [card, Math.min(...ratios)];
})()"""


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    edges = [{"name": name, "parent": "top"} for name in LEAVES]
    edges.append({"name": "top", "iccb_up": 0, "iccb_down": 0})
    folder = tmp_path_factory.mktemp("cluster")
    settings = {"secret": SECRET, "policy": "lru", "plan_interval": "1s"}
    with running_origin() as origin, LiveCluster(folder, origin.url, edges=edges, **settings) as up:
        yield up


@pytest.fixture(scope="module")
def page(live, tmp_path_factory):
    with Browser(tmp_path_factory.mktemp("browser")) as browser:
        admin = live.node("c1").admin
        browser.open(f"http://anyone:{SECRET}@{admin}/")
        browser.wait_for("!document.querySelector('main').hidden")
        yield SimpleNamespace(browser=browser, admin=admin)


def shown(page, selector, text):
    found = page.browser.texts
    return wait_for(lambda: [one for one in found(selector) if text in one], what=text)


def test_the_page_needs_the_secret_and_forbids_other_sources(live):
    controller = Viewer(f"http://{live.node('c1').admin}")
    assert controller.get("/").status == controller.get("/page/main.js").status == 401
    got = controller.get("/", Authorization=f"Bearer {SECRET}")
    policy = got.headers["Content-Security-Policy"]
    assert got.status == 200 and "default-src 'none'" in policy and "unsafe" not in policy
    assert controller.get("/page/__init__.py", Authorization=f"Bearer {SECRET}").status == 404


def test_an_idle_cluster_shows_its_nodes_and_no_invented_figures(page):
    shown(page, "#nodes li", "c1 leads")
    shown(page, "#sources", "Nothing has been served yet")
    assert set(page.browser.texts(".node > title")) == {"origin", "top", *LEAVES}
    assert page.browser.texts("dd")[0].startswith("\N{EN DASH}")


def test_traffic_copies_and_titles_are_those_of_the_cluster(live, page):
    lender, borrower = (Viewer(live.url(name)) for name in LEAVES)
    for number in range(5):
        lender.get(object_path(f"once-{number}.mp4", 1000))
    for _ in range(20):
        assert lender.get(HOSTILE).status == 200
    shown(page, "#copies li.shared", "6 chunks")
    assert borrower.get(object_path("once-0.mp4", 1000)).source == "peer"
    shown(page, ".link.peer title", " to ".join(LEAVES))
    shown(page, "#copies li.replicated", "1 chunk")
    shown(page, "#copies li.shared", "5 chunks")
    shown(page, "#figures", "25.4 KiB since start")
    assert page.browser.evaluate("document.querySelectorAll('#edges [role=meter]').length") == 7
    shown(page, "#reasons li", "no peer had it")
    shown(page, "#links td", " ms")
    assert {"Origin", "Parent", "Peers"} <= set(page.browser.texts("#links thead th"))


def test_outside_text_stays_text_and_nothing_external_is_loaded(page):
    browser = page.browser
    assert browser.texts("#titles bdi")[0] == HOSTILE
    assert browser.evaluate("[document.title, document.images.length]") == ["coopcache", 0]
    assert all(f"{page.admin}/" in url or url == "data:," for url in browser.requests)
    assert not any(word in browser.texts("body")[0] for word in ("NaN", "undefined", "null"))
    assert browser.errors == []


def test_it_is_readable_in_light_and_dark(page):
    cards = set()
    for scheme in ("dark", "light"):
        feature = {"name": "prefers-color-scheme", "value": scheme}
        page.browser.call("Emulation.setEmulatedMedia", features=[feature])
        card, contrast = page.browser.evaluate(CONTRAST)
        assert contrast >= 4.5
        cards.add(card)
    assert len(cards) == 2


def test_it_fits_a_phone(page):
    page.browser.resize(360, 740)
    boxes = json.dumps("html, section, #topology")
    page.browser.wait_for(
        f"[...document.querySelectorAll({boxes})].every(e => e.scrollWidth <= e.clientWidth)"
    )


def test_it_names_what_is_down(live, page):
    live.stop("e1", "m1")
    shown(page, "#faults", "cut off from the leader: e1")
    shown(page, "#nodes", "m1 down")
    shown(page, "#copies", "none has answered")
    assert page.browser.texts(".node.down > title") == ["e1"]


def test_it_says_when_its_figures_are_stale_and_recovers(live, page):
    live.stop("c1")
    shown(page, "#stale:not([hidden])", "These figures are stale")
    assert page.browser.texts("#titles bdi")[0] == HOSTILE
    live.start("c1")
    page.browser.wait_for("document.getElementById('stale').hidden")
