import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from matrices import low_rank

from cmc_spark import complete
from cmc_spark.report.page import render
from cmc_spark.report.quality import findings
from cmc_spark.report.verdict import verdict

MARKUP = '<img src=x onerror="document.title=1"><script>document.title=1</script>' + "W" * 80
# The page allows no script, so another page frames it and measures it.
FRAME = """<iframe style="width: {width}px; border: 0" srcdoc="{page}"></iframe><pre></pre><script>
onload = () => {{
  const page = frames[0].document;
  document.querySelector("pre").textContent = JSON.stringify({{
    text: page.body.innerText,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    drawn: [...page.images].map(image => image.naturalWidth > 0),
    scripts: page.scripts.length,
  }});
}};</script>"""


def summary_of(shape=(120, 60), **options):
    rng = np.random.default_rng(0)
    gaps = np.where(rng.random(shape) < 0.5, low_rank(rng, shape), np.nan)
    return complete(gaps, rank=3, regParam=0.05, **options).summary


def in_chromium(page, width, folder):
    if (browser := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("Chromium is not installed")
    (folder / "frame.html").write_text(FRAME.format(width=width, page=html.escape(page)))
    offline = "disable-quic disable-background-networking disable-component-update disable-sync"
    flags = ["headless", "disable-gpu", "no-first-run", *offline.split(), "dump-dom"]
    flags += [f"user-data-dir={folder / 'profile'}"] + ["no-sandbox"] * (os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags), (folder / "frame.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    return json.loads(html.unescape(re.search("<pre>(.*)</pre>", dom, re.S)[1]))


@pytest.mark.parametrize("width", [360, 1280])
def test_the_page_fits_draws_and_keeps_markup_as_text(width, tmp_path):
    example = {"user": MARKUP, "item": 1, "prediction": 3, "lower": None, "upper": 4, "cold": True}
    summary = summary_of(userCol=f"{MARKUP}!") | {
        "shown": {"examples": [example]},
        "inputs": {"input": MARKUP},
    }
    page = render(summary)
    seen = in_chromium(page, width, tmp_path)
    assert seen["text"].count(MARKUP) == 3 and verdict(summary).headline in seen["text"][:200]
    assert (seen["overflow"], seen["drawn"], seen["scripts"]) == (0, [True], 0)
    assert not re.search(r"""(src|href)=["'](?!data:)""", page)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "No check found a problem"),
        ({"method": "model-based"}, "no coverage guarantee"),
        ({"shape": (4, 4)}, "read the warnings"),
    ],
)
def test_the_verdict_follows_the_diagnostics(options, words):
    assert words in render(summary_of(**options))


@pytest.mark.parametrize(("size", "is_named"), [(1_000, True), (10, False)])
def test_the_verdict_names_groups_that_are_low_beyond_chance(size, is_named):
    summary = summary_of()
    summary["estimate"]["by"] = {"user_activity": [{"coverage": 0.8, "effective_size": size}]}
    assert ("covered less" in verdict(summary).headline) == is_named


@pytest.mark.parametrize(
    ("interval", "words"),
    [([0.01, 0.2], "beat"), ([-0.05, 0.2], "are within chance of"), ([-0.2, -0.1], "lose to")],
)
def test_an_evaluation_shows_realised_figures_and_claims_only_a_clear_win(interval, words):
    top = {"k": 10, "users": 21, "ndcg": 0.2, "most_popular": {"ndcg": 0.1}, "at_least": 4}
    judged = {"cells": 50, "rmse": 1.105, "top_k": top | {"ndcg_lead_interval": interval}}
    errors, lists = findings(summary_of() | {"evaluation": judged})
    assert errors.index("1.10") < errors.index("held-out") and f"The lists {words} the" in lists
