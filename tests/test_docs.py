"""The manual's examples are run, and must print what it shows. docs/testing.md says how to update a page."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from kustream.core.fields import FIELDS
from kustream.granules.synthetic.scenes import Scene, write_synthetic
from kustream.stream.config.config import Config
from kustream.stream.config.config_file import load_config
from testbed.granules import measured
from testbed.manual import Shell, examples, is_shown, rewrite, updated
from testbed.needs import REPOSITORY
from testbed.shared import shared
from testbed.site import kustream, warm
from testbed.warm import warm_programs
from tests.stored.public_names import configuration_keys

DOCS = REPOSITORY / "docs"
PAGES = [*sorted(DOCS.glob("*.md")), *sorted(REPOSITORY.glob("*.md"))]
FIRST, ON_REAL_DATA = DOCS / "getting-started.md", DOCS / "validation.md"
"""Every other page starts from the files that the examples of the first have made."""


@pytest.fixture
def check(request, monkeypatch):
    """A function that runs a page's examples and says where they differ. With --update-docs it mends the page."""
    programs = (shared(warm_programs), Path(sys.executable).parent)
    monkeypatch.setenv("PATH", os.pathsep.join([*map(str, programs), os.environ["PATH"]]))

    def check(page, shell):
        wrong = []
        for example in examples(page):
            if example.language == "yaml":
                path = Path("kustream.yaml" if page == FIRST else "example.yaml")
                path.write_text(example.code)
                load_config(path)
            elif not is_shown(example.shown, printed := shell.run(example)):
                wrong.append((example, printed))
        if not is_chosen(page, request):
            return []
        if wrong and request.config.getoption("--update-docs"):
            rewrite(page, wrong)
            return []
        return [f"{page.name}: {one.code}\n--- shows:\n{one.shown}--- prints:\n{printed}" for one, printed in wrong]

    return check


def is_chosen(page, request):
    chosen = request.config.getoption("--page")
    return not chosen or page.name in [Path(name).name for name in chosen]


@pytest.fixture
def folder(nasa, ocean, granules, tmp_path, monkeypatch):
    """The current folder, with the granules that the manual speaks of, and an imitation of NASA's servers."""
    shutil.copytree(ocean[0].parent, tmp_path / "radar" / "archive")
    monkeypatch.chdir(tmp_path / "radar")
    nasa.add(*ocean)
    nasa.add(granules[2], live=True)
    os.mkdir("new")
    for granule in (granules[0], granules[3]):
        shutil.copy(granule, "new")
    shutil.copy(granules[1], "granule.HDF5")
    return tmp_path / "radar"


@pytest.mark.timeout(900)  # Some eighty examples, one after another.
@pytest.mark.parametrize("site", ["kafka"], indirect=True)
def test_the_examples_print_what_the_manual_shows(site, folder, check, request):
    site.drop("granule.HDF5", "granule.HDF5")
    site.run("run", "--drain")
    kafka = {"localhost:9092": site.config.kafka.bootstrap_servers[0], '"ku.': f'"{site.config.topic_prefix}.'}
    wrong = check(FIRST, Shell(folder))
    start = shutil.copytree(folder, folder.with_name("start"))
    assert len(list(examples(FIRST))) >= 8

    for page in PAGES:
        if page not in (FIRST, ON_REAL_DATA) and is_chosen(page, request) and not needs_s3(page):
            for path in folder.iterdir():
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            shutil.copytree(start, folder, dirs_exist_ok=True)
            wrong += check(page, Shell(folder, kafka))
    assert not wrong, "\n".join(wrong)


def needs_s3(page):
    return any("s3://radar" in example.code for example in examples(page) if example.language != "yaml")


@pytest.mark.parametrize("page", list(filter(needs_s3, PAGES)), ids=lambda page: page.name)
def test_the_examples_with_a_bucket(page, folder, bucket, check, request):
    """Apart from the others, so that those still run on a machine with no S3 server."""
    if not is_chosen(page, request):
        pytest.skip("--page names other pages")
    check(FIRST, Shell(folder))
    wrong = check(page, Shell(folder, {"s3://radar": bucket.address}))
    assert not wrong, "\n".join(wrong)


@pytest.mark.slow
def test_the_examples_on_the_real_samples(brisbane, check, tmp_path, monkeypatch, request):
    if not is_chosen(ON_REAL_DATA, request):
        pytest.skip("--page names other pages")
    monkeypatch.chdir(tmp_path)
    samples = map(measured, ("convective/heavy.ocean.HDF5", "convective/heavy.land.HDF5", "disdrometers.csv"))
    for path in (brisbane, *samples, REPOSITORY / "benchmarks", REPOSITORY / "testbed"):
        Path(path.name).symlink_to(path.absolute())
    wrong = check(ON_REAL_DATA, Shell(tmp_path))
    assert not wrong, "\n".join(wrong)
    assert len(list(examples(ON_REAL_DATA))) >= 4


@pytest.mark.slow
def test_the_manuals_programs_cope_with_a_granule_without_rain(library, tmp_path):
    dry = write_synthetic(tmp_path / "new", Scene(20, scans=10, storms=0))
    (tmp_path / "library").symlink_to(library)
    kustream("correct", dry, "--library", library, "--out", tmp_path / "products")
    programs = [one.code for page in PAGES for one in examples(page) if one.language == "python"]
    on_files = [code for code in programs if "kafka" not in code]
    assert on_files
    for code in on_files:
        done = subprocess.run(warm([sys.executable, "-c", code]), cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, f"{code}\n{done.stderr}"


SHOWN = """2026-12-21T02:57:27.359Z library 28ef77c5f04e71f7 of 2020-01-02 00:00:09
...
1,661 profiles, 99.9% matched, bias -0.03, greatest 18.398396
{"id": "77f16e48...", ..., "fallback": 28, ...}
"""
PRINTED = """2031-01-02T03:04:05.678Z library 0123456789abcdef of 2020-01-02 00:00:09
left out
1,661 profiles, 99.9% matched, bias -0.03, greatest 18.398401
{"id": "00112233445566778899aabbccddeeff", "profiles": 1145, "fallback": 28, "scans": 60}
"""


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("1,661", "0"),
        ("1,661", "11,661"),
        ("99.9", "99.8"),
        ("-0.03", "0.03"),
        ("18.398401", "18.408401"),
        ("2020-01-02", "2020-01-03"),
        (": 28", ": 280"),
        ("profiles,", "rays,"),
        ("60}\n", "60}\nerror\n"),
    ],
)
def test_only_times_ids_and_what_is_left_out_may_differ_from_the_manual(right, wrong):
    printed = PRINTED.replace(right, wrong)
    assert is_shown(SHOWN, PRINTED) and not is_shown(SHOWN, printed)
    assert is_shown(updated(SHOWN, printed), printed)
    assert ("left out" in updated(SHOWN, printed)) == ("error" in wrong)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_key_and_variable_is_documented():
    keys = [key for key in configuration_keys(Config, "") if " " not in key and not key.startswith("coefficients.")]
    leaves = [key for key in keys if not any(other.startswith(f"{key}.") for other in keys)]
    for page, names in (("configuration.md", leaves), ("formats.md", FIELDS)):
        assert [name for name in names if f"`{name}`" not in (DOCS / page).read_text()] == []
