"""Work a report in a browser, as a reader would."""

import re

QUIET = (
    "--disable-gpu --disable-quic --disable-background-networking --disable-component-update --disable-sync"
)
A4 = 718  # pixels between margins of 10 mm


def choose(page, **choices):
    for name, label in choices.items():
        page.select_option(f"#{name}", label=label)
        page.wait_for_selector("#viewer[aria-busy=false]")


def number_in(page, name):
    return float(re.search(r"-?[\d.]+", page.inner_text(f"#{name}").replace("−", "-"))[0])


def follow(page, link):
    """Click a link, and return what it leads to, which must then be on the screen."""
    link.click()
    target = page.locator(link.get_attribute("href"))
    assert 0 <= target.bounding_box()["y"] < page.viewport_size["height"]
    page.wait_for_selector("#viewer[aria-busy=false]", state="attached")
    return target


def check_page(page):
    """Every link leads somewhere, and nothing is cut off on a phone or on paper."""
    targets = page.eval_on_selector_all("a[href^='#']", "links => links.map(link => link.hash.slice(1))")
    assert [name for name in targets if page.locator(f"[id='{name}']").count() != 1] == []
    page.evaluate("onbeforeprint()")
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 400
    assert page.eval_on_selector_all(
        "#overview", "all => all.every(one => one.getBoundingClientRect().right <= 400)"
    )
    page.emulate_media(media="print")
    page.set_viewport_size({"width": A4, "height": 1000})
    edges = page.eval_on_selector_all("th", "cells => cells.map(cell => cell.getBoundingClientRect().right)")
    assert 0 < min(edges) <= max(edges) <= A4
