import os
import pty
import shutil
import subprocess
import sys

import pytest

from testbed.site import KUSTREAM, kustream


@pytest.mark.services
def test_the_demo_runs_twice_in_one_folder_and_beside_a_clone_called_kustream(tmp_path):
    first = kustream("demo", "--workdir", "demo", cwd=tmp_path).stdout
    (tmp_path / "demo" / "quicklook.png").unlink()
    (tmp_path / "kustream").mkdir()
    (tmp_path / "kustream" / "__init__.py").write_text("raise SystemExit('the clone was imported')")
    command = [os.path.join(os.path.dirname(sys.executable), "kustream"), "demo", "--workdir", "demo"]
    second = subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True).stdout
    assert first == second and "SYNTHETIC" in first and "ku.done       2 granules" in first
    assert (tmp_path / "demo" / "quicklook.png").exists() and len(os.listdir(tmp_path / "demo" / "products")) == 2


@pytest.mark.services
def test_the_demo_on_real_granules(brisbane, tmp_path):
    (tmp_path / "bad.h5").write_text("<html>")
    output = kustream(
        "demo", "--granules", brisbane, tmp_path / "bad.h5", "--workdir", tmp_path / "demo", status=1
    ).stdout
    assert "656 standards" in output and "ku.failed     1 granule" in output


def test_the_demo_spares_a_folder_that_is_not_its_own(tmp_path):
    (tmp_path / "library").mkdir()
    assert "would overwrite" in kustream("demo", "--workdir", tmp_path, status=2).stderr


def test_correct_goes_on_after_a_bad_file_and_overwrites_nothing(granules, library, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "0.h5").write_text("<html>")
    for granule, name in zip(granules, ("a.h5", "a.nc", "b.h5"), strict=False):
        shutil.copy(granule, tmp_path / "in" / name)
    done = kustream("correct", tmp_path / "in", "--library", library, "--out", tmp_path / "out", status=1)
    assert "0.h5: not an HDF5 file" in done.stderr and "a.nc: its product a.kustream.nc would overwrite" in done.stderr
    assert sorted(os.listdir(tmp_path / "out")) == ["a.kustream.nc", "b.kustream.nc"]


@pytest.mark.parametrize(
    ("arguments", "status", "expected"),
    [
        ("correct nowhere --library {library} --out out", 2, "nowhere: no such file or folder"),
        ("correct . --library {library} --out out", 2, "no granule in ."),
        ("correct {granule} --library . --out out", 2, "`kustream library build` makes one"),
        ("correct {granule} --library {library} --out out --tolerance 40", 2, "0.4 means 40%"),
        (
            "correct {granule} --library {library} --out out --tiers closest",
            2,
            "tiers must be envelope, nearest or both",
        ),
        ("correct {granule} --library {library} --out {granule}/out", 1, "Not a directory"),
        ("evaluate {granule} --out out", 2, "either --library DIR or --cross-validate"),
        ("evaluate {library}/manifest.json --library {library} --out out", 1, "no granule could be evaluated"),
        ("plot {granule} --out out.png", 1, "is not a kustream product"),
        ("library info {granule}", 2, "no library in"),
        ("run --config nowhere.yaml", 2, "cannot read the configuration nowhere.yaml"),
        ("tail granules --config k.yaml", 2, "is not one of"),
    ],
)
def test_a_mistake_gets_one_clear_message(arguments, status, expected, granule, library, tmp_path):
    parts = [part.format(granule=granule, library=library) for part in arguments.split()]
    assert expected in kustream(*parts, status=status, cwd=tmp_path).stderr


def test_a_terminal_gets_a_progress_bar(ocean, tmp_path):
    ours, theirs = pty.openpty()
    command = [*KUSTREAM, "library", "build", ocean[0].parent, "--out", tmp_path]
    subprocess.run(command, stderr=theirs, stdout=subprocess.DEVNULL, check=True, env=os.environ | {"TERM": "xterm"})
    shown = os.read(ours, 65536).decode(errors="ignore")
    for descriptor in (ours, theirs):
        os.close(descriptor)
    assert "reading granules" in shown and "3 of 3" in shown


def test_help_loads_no_heavy_library():
    done = subprocess.run([sys.executable, "-X", "importtime", *KUSTREAM[1:], "--help"], capture_output=True, text=True)
    assert "Usage: kustream" in done.stdout and "typer" in done.stderr
    assert not [name for name in ("numpy", "h5py", "pydantic", "kafka") if name in done.stderr]
