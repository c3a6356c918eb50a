"""`kustream demo`: the other commands, run one after another as a user would."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from kustream.cli.common import EXIT_FAILED, counted, finish, granules_in, require_linux
from kustream.core.errors import ConfigError

_MARKER = ".kustream-demo"
_CONFIG = (
    "inbox: incoming\nlibrary: library\nproducts: products\nstate: state\nmetrics: {port: 0}\nlog: {level: warning}\n"
)


def demo(
    workdir: Annotated[
        str | None, typer.Option(metavar="DIR", help="Where to work.  [default: a temporary folder]")
    ] = None,
    granules: Annotated[
        list[str] | None, typer.Option(metavar="PATH...", help="Real granules to use instead of synthetic ones.")
    ] = None,
    more_granules: Annotated[list[str] | None, typer.Argument(hidden=True, metavar="PATH")] = None,
) -> None:
    """Run the whole pipeline on synthetic or given granules."""
    require_linux()
    if more_granules and not granules:
        raise ConfigError("put --granules before the granules")
    from kustream.sources.inputs import local_inputs
    from kustream.sources.outputs import local_folder

    given = local_inputs([*(granules or []), *(more_granules or [])])
    real = [entry.path for entry in granules_in(given).entries] if given else []
    _run(_fresh(local_folder(workdir) if workdir else None, real), real)


def _run(workdir: Path, real: list[Path]) -> None:
    config = workdir / "kustream.yaml"
    config.write_text(_CONFIG)
    sources, arriving = (real, real) if real else _synthetic(workdir / "synthetic")
    label = "real" if real else "SYNTHETIC"

    print(f"1. Building a library from the ocean rain of {counted(len(sources), f'{label} granule')}", flush=True)
    failures = _kustream("library", "build", *sources, "--out", workdir / "library").returncode
    if not (workdir / "library" / "manifest.json").exists():
        raise typer.Exit(EXIT_FAILED)

    print(
        f"2. Dropping {counted(len(arriving), f'{label} granule')} into the inbox, and running the services", flush=True
    )
    for number, path in enumerate(arriving):
        (workdir / "incoming" / str(number)).mkdir(parents=True)
        (workdir / "incoming" / str(number) / path.name).symlink_to(path.absolute())
    failures += _kustream("run", "--config", config, "--drain").returncode

    print("3. What went to each topic")
    rows = {}
    for topic, noun in (("corrected", "profile"), ("fallback", "profile"), ("done", "granule"), ("failed", "granule")):
        tail = _kustream("tail", topic, "--config", config, "--from-start", "--drain", capture=True)
        rows[topic], failures = tail.stdout.splitlines(), failures + tail.returncode
        print(f"   ku.{topic:<10} {counted(len(rows[topic]), noun)}", flush=True)

    if summaries := [json.loads(row) for row in rows["done"]]:
        print(f"4. The products are in {workdir / 'products'}. The rainiest, as a picture:", flush=True)
        rainiest = workdir / "products" / max(summaries, key=lambda summary: summary["profiles"])["product"]
        failures += _kustream("plot", rainiest, "--out", workdir / "quicklook.png").returncode
        if any(summary["profiles"] for summary in summaries):
            print("5. Its heaviest rain, and why it got its numbers:", flush=True)
            failures += _kustream(
                "explain", rainiest, "--library", workdir / "library", "--out", workdir / "explain.png"
            ).returncode
    finish(failures=failures)


def _fresh(workdir: Path | None, granules: list[Path]) -> Path:
    """An empty folder, or one that holds an earlier demo, whose own output is removed."""
    workdir = workdir or Path(tempfile.mkdtemp(prefix="kustream-demo-"))
    outputs = [workdir / name for name in ("synthetic", "incoming", "library", "products", "state", "kustream.yaml")]
    if not (workdir / _MARKER).exists() and (taken := [path for path in outputs if path.exists()]):
        raise ConfigError(f"the demo would overwrite {taken[0]}; choose another --workdir")
    for output in outputs[:-1]:
        if any(Path(os.path.realpath(path)).is_relative_to(output.resolve()) for path in granules):
            raise ConfigError(f"the demo empties {output}, which holds the granules; choose another --workdir")
    for output in outputs[:-1]:
        shutil.rmtree(output, ignore_errors=True)
    workdir.mkdir(parents=True, exist_ok=True)
    (workdir / _MARKER).touch()
    return workdir


def _synthetic(folder: Path) -> tuple[list[Path], list[Path]]:
    from kustream.granules.synthetic.scenes import Scene, write_synthetic

    # So that the maps make sense: open sea, and two tracks that come ashore in Ivory Coast and Ghana.
    seas, coasts = ((0, -150), (-20, 75), (15, -50), (10, 150)), ((3.5, -5.5), (3.6, -1.9))
    ocean = [Scene(seed, scans=240, land_share=0, origin=origin) for seed, origin in enumerate(seas, 1)]
    land = [Scene(seed, land_share=0.75, origin=origin) for seed, origin in enumerate(coasts, 11)]
    return [write_synthetic(folder, scene) for scene in ocean], [write_synthetic(folder, scene) for scene in land]


def _kustream(*arguments: str | Path, capture: bool = False) -> subprocess.CompletedProcess[str]:
    # Without -P, a folder called kustream in the working directory, such as a clone, would be imported instead.
    command = [sys.executable, "-P", "-m", "kustream", *map(str, arguments)]
    return subprocess.run(command, stdout=subprocess.PIPE if capture else None, text=True, check=False)
