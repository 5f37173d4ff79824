"""The tutorial and the gallery, run as their pages say."""

import csv
import re
from pathlib import Path

import pytest
from helpers import ROOT, finish, start
from PIL import Image

import spacetime

GALLERY = re.findall(
    r"(?s)## (\S+)\n.*?```sh\n(.*?)```\n\nThe rms miss is (\d[\d.e-]*\d)",
    (ROOT / "docs/gallery.md").read_text(),
)
QUICK = ("helmholtz",)


def shell(commands):
    done = finish(start(["bash", "-e", "-c", commands]))
    assert done.returncode == 0, done.stderr


def summary(path):
    with spacetime.open_result(path) as result:
        return result.summary


@pytest.mark.mpi
def test_tutorial():
    """Each block of the page with a language is a file to save or commands to run."""
    page = (ROOT / "docs/tutorial.md").read_text()
    for name, language, text in re.findall(r"(?s)(?:`([\w.]+)`:\n\n)?```(\w+)\n(.*?)```", page):
        if language == "sh":
            shell(text)
        else:
            Path(name).write_text(text)
    assert summary("press.h5")["rms"] == pytest.approx(2, rel=0.02)
    assert summary("press.h5")["limits"][0]["active"]
    assert summary("press.simulated.h5")["rms"] == pytest.approx(2, rel=0.1)
    powers = [*csv.DictReader(Path("powers.csv").read_text().splitlines())]
    probes = [*csv.DictReader(Path("probes.csv").read_text().splitlines())]
    assert len(powers) == 24 and all(0 <= float(row["heater1"]) <= 3000 for row in powers)
    assert float(probes[-1]["state at 0.15 0.09"]) == pytest.approx(453.15, abs=4)
    assert Image.open("press.png").size[0] > 700


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "commands", "rms"),
    [
        pytest.param(*entry, id=entry[0], marks=[pytest.mark.slow] * (entry[0] not in QUICK))
        for entry in GALLERY
    ],
)
def test_gallery(name, commands, rms):
    shell(commands)
    assert summary(f"{name}.h5")["rms"] == pytest.approx(float(rms), rel=0.01)
    assert Image.open(f"{name}.png").size[0] > 700


def test_every_picture_of_the_gallery_has_its_test():
    pictures = {path.stem for path in (ROOT / "docs/gallery").glob("*.png")}
    assert pictures - {"press"} == {name for name, _, _ in GALLERY}


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
