"""The manual's examples are run, and must print what it shows."""

import doctest
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from kustream.core.fields import FIELDS
from kustream.granules.synthetic.scenes import Scene, write_synthetic
from kustream.stream.config.config import Config
from kustream.stream.config.config_file import _keys, load_config
from testbed.granules import measured
from testbed.manual import Shell, blocks, commands, is_shown
from testbed.needs import REPOSITORY
from testbed.site import kustream

DOCS = REPOSITORY / "docs"
FIRST, LAST = DOCS / "getting-started.md", DOCS / "operations.md"
PAGES = [
    FIRST,
    *sorted(set(DOCS.glob("*.md")) - {FIRST, LAST}),
    LAST,
    REPOSITORY / "README.md",
    REPOSITORY / "CHANGELOG.md",
]
"""In the order in which their examples build on one another."""


@pytest.fixture
def shell(nasa, bucket, ocean, granules, tmp_path, monkeypatch):
    """In a folder with the granules that the manual speaks of, and with stand-ins for NASA and AWS."""
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ocean[0].parent, "archive")
    nasa.add(*ocean)
    nasa.add(granules[2], live=True)
    os.mkdir("new")
    for granule in (granules[0], granules[3]):
        shutil.copy(granule, "new")
    shutil.copy(granules[1], "granule.HDF5")
    return Shell(tmp_path)


@pytest.mark.timeout(900)  # Some fifty commands, one after another.
@pytest.mark.parametrize("site", ["kafka"], indirect=True)
def test_the_examples_print_what_the_manual_shows(site, shell, bucket, tmp_path, monkeypatch):
    site.drop("granule.HDF5", "granule.HDF5")
    site.run("run", "--drain")
    ran = 0
    for page in [page for page in PAGES if page.name != "validation.md"]:
        for language, code, shown in blocks(page, "console", "python", "yaml"):
            if language == "yaml":
                path = Path("kustream.yaml" if page == FIRST else "example.yaml")
                path.write_text(code)
                load_config(path)
                continue
            code = code.replace("localhost:9092", site.config.kafka.bootstrap_servers[0])
            code = code.replace('"ku.', f'"{site.config.topic_prefix}.')
            examples = commands(code) if language == "console" else [(f"python -c {shlex.quote(code)}", shown)]
            for command, output in examples:
                printed = shell.run(command.replace("s3://radar", bucket.address)).replace(bucket.address, "s3://radar")
                assert is_shown(output, printed), f"{page.name}: {command}\n{printed}"
                ran += 1
    assert ran >= 35

    dry = write_synthetic(tmp_path / "dry" / "new", Scene(20, scans=10, storms=0))
    monkeypatch.chdir(tmp_path / "dry")
    Path("library").symlink_to("../library")
    kustream("correct", dry, "--library", "library", "--out", "products")
    for page in PAGES:
        for _, code, _ in blocks(page, "python"):
            if "kafka" not in code:
                done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
                assert done.returncode == 0, f"with no rain, {page.name}:\n{code}\n{done.stderr}"


@pytest.mark.slow
def test_the_commands_of_the_validation_run_on_the_real_samples(brisbane, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    samples = map(measured, ("convective/heavy.ocean.HDF5", "convective/heavy.land.HDF5", "disdrometers.csv"))
    for path in (brisbane, *samples, REPOSITORY / "benchmarks", REPOSITORY / "tests"):
        Path(path.name).symlink_to(path.absolute())
    examples = [example for _, code, _ in blocks(DOCS / "validation.md", "console") for example in commands(code)]
    for command, output in examples:
        assert is_shown(output, printed := Shell(tmp_path).run(command)), f"{command}\n{printed}"
    assert len(examples) == 4


def test_only_numbers_and_what_is_left_out_may_differ_from_the_manual():
    shown = "a.HDF5: 1,204 profiles\n...\ndone\n"
    assert is_shown(shown, "a.HDF5: 7 profiles\nmore\nlines\ndone\n")
    assert not any(is_shown(shown, text) for text in ("", "a.HDF5: 7 rays\ndone", "a.HDF5: 7 profiles\ndone\nerror"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-").rstrip("?") for heading in headings]


def test_every_key_and_variable_is_documented():
    keys = [key for key in _keys(Config) if not key.startswith("coefficients.")]
    leaves = [key for key in keys if not any(other.startswith(f"{key}.") for other in keys)]
    for page, names in (("configuration.md", leaves), ("formats.md", FIELDS)):
        assert [name for name in names if f"`{name}`" not in (DOCS / page).read_text()] == []


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kustream("demo", "--workdir", "demo-output")
    code = "\n".join(re.findall(r"^```pycon\n(.*?)^```", (DOCS / "tutorial.md").read_text(), re.DOTALL | re.MULTILINE))
    tutorial = doctest.DocTestParser().get_doctest(code, {}, "tutorial", None, 0)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(tutorial) == (0, len(tutorial.examples))
    assert len(tutorial.examples) > 20 and Path("rain.png").exists()
