"""The manual's `sh`, `python` and `yaml` examples are run. `console` blocks install or deploy, and are not."""

import doctest
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from kustream.formats.fields import FIELDS
from kustream.formats.synthetic.synthetic import Scene, write_synthetic
from kustream.stream.config.config import Config
from kustream.stream.config.config_file import _keys, load_config
from tests.support.needs import REPOSITORY
from tests.support.site import kustream

DOCS = REPOSITORY / "docs"
PAGES = [
    DOCS / "getting-started.md",
    *sorted(set(DOCS.glob("*.md")) - {DOCS / "getting-started.md"}),
    REPOSITORY / "README.md",
]


@pytest.mark.parametrize("site", ["kafka"], indirect=True)
def test_the_examples_run(site, nasa, ocean, granules, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ocean[0].parent, "archive")
    nasa.add(*ocean)
    nasa.add(granules[2], live=True)
    os.mkdir("new")
    shutil.copy(granules[0], "new")
    site.drop(shutil.copy(granules[1], "granule.HDF5"), "granule.HDF5")
    site.run("run", "--drain")
    ran = 0
    for page in PAGES:
        for language, code in re.findall(
            r"^```(sh|python|yaml)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE
        ):
            ran += 1
            if language == "yaml":
                path = Path("kustream.yaml" if page == PAGES[0] else "example.yaml")
                path.write_text(code)
                load_config(path)
                continue
            code = code.replace("localhost:9092", site.config.kafka.bootstrap_servers[0])
            code = code.replace('"ku.', f'"{site.config.topic_prefix}.')
            command = ["bash", "-e", "-c", code] if language == "sh" else [sys.executable, "-c", code]
            done = subprocess.run(command, capture_output=True, text=True)
            assert done.returncode == 0 and done.stdout, f"{page.name}:\n{code}\n{done.stderr}"
    assert ran >= 12

    dry = write_synthetic(tmp_path / "dry" / "new", Scene(20, scans=10, storms=0))
    monkeypatch.chdir(tmp_path / "dry")
    Path("library").symlink_to("../library")
    shutil.copy(dry, "granule.HDF5")
    for page in PAGES:
        for code in re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
            if "kafka" not in code:
                done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
                assert done.returncode == 0, f"with no rain, {page.name}:\n{code}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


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
