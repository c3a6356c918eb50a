"""Every command and function, against every way to name an input or an output. All run in this process."""

import os
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import kustream
from kustream.cli import main
from kustream.evaluation import charts
from kustream.explanation import picture
from kustream.granules.synthetic.scenes import Scene, write_synthetic
from kustream.plots import coverage, figures, quicklook

# {granule}, {product} and {library} are inputs. {file}, {folder} and {local}, a folder on a disk, are outputs.
COMMANDS = [
    "fetch {granule} --out {local}",
    "library build {granule} --out {folder} --jobs 1",
    "library info {library} --plot {file}",
    "correct {granule} --library {library} --out {folder}",
    "evaluate {granule} --library {library} --out {folder}",
    "plot {product} --out {file}",
    "explain {product} --library {library} --granule {granule} --out {file}",
    "export {product} --granule {granule} --out {file}",
]
FUNCTIONS = {
    "kustream.fetch {granule} {local}": kustream.fetch,
    "kustream.list_granules {granule}": lambda granule: [a.rpartition("/")[2] for a in kustream.list_granules(granule)],
    "kustream.build_library {granule} {folder}": lambda *places: kustream.build_library(*places, jobs=1),
    "kustream.open_library {library}": lambda library: len(kustream.open_library(library)),
    "kustream.correct {granule} {library}": kustream.correct,
    "kustream.read_product {product}": kustream.read_product,
    "kustream.open_products {product}": lambda product: kustream.open_products(product).pia_best.values.tobytes(),
    "kustream.explain {product} {library} {granule}": lambda p, lib, g: kustream.explain(p, lib, granule=g),
    "kustream.export {product} {granule} {file}": kustream.export,
    "Product.write {product} {folder}": lambda product, folder: kustream.read_product(product).write(folder),
    "Product.to_swath {product} {granule}": lambda p, g: kustream.read_product(p).to_swath(g).latitude.values.tobytes(),
}
CALLS = [*COMMANDS, *FUNCTIONS]
ONLY_REFUSALS = ["library rollback {library}", "demo --granules {granule} --workdir {local}"]
"""These change their input, or start the services. Their other tests are in library_store/ and cli/."""

NAMES = {"granule": "g.HDF5", "product": "g.kustream.nc", "library": "library"}
DEEP = "rain [2020] é/2020/01"
"""Under the home folder and in the bucket, each input lies in a folder of its own: {kind}/DEEP/{name}."""
INPUTS = {
    "relative": "../home/{kind}/{deep}/{name}",
    "home": "~/{kind}/{deep}/{name}",
    "file address": "{uri}",
    "bucket": "S3://{bucket}/{kind}/{deep}/{name}",
    "folder": "~/{kind}/",
    "pattern of any depth": "~/{kind}/rain [2020] é/**/g.*",
    "bucket prefix": "s3://{bucket}/{kind}/",
    "bucket pattern": "s3://{bucket}/{kind}/**/g.*",
}
NO_LIBRARY = ("folder", "pattern of any depth", "bucket prefix", "bucket pattern")
OUTPUTS = {
    "home": "~/{new}/deeper/{name}",
    "final slash": "{new}/",
    "file address": "file://{cwd}/{new}/{name}",
    "bucket": "s3://{bucket}/{new}/{name}",
    "bucket with final slash": "s3://{bucket}/{new}/",
}
REFUSED = ["gs://radar/x.png", "https://127.0.0.1:9/x.png", "s3:/radar/x.png", "simplecache::s3://radar/x.png"]


def slots(call):
    return [word.strip("{}") for word in call.split() if word.startswith("{")]


def cases(calls, forms, is_input):
    return [
        pytest.param(call, slot, form, id=f"{call.partition(' {')[0].partition(' -')[0]}, {slot}: {form}")
        for call in calls
        for slot in slots(call)
        for form in forms
        if (slot in NAMES) == is_input and not (slot == "library" and form in NO_LIBRARY)
    ]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home", numbered=False)
    granule, product, library = (folder / kind / DEEP / name for kind, name in NAMES.items())
    granule.parent.mkdir(parents=True)
    write_synthetic(granule.parent, Scene(10, scans=24, land_share=0.5)).rename(granule)
    kustream.build_library(granule, library)
    assert len(kustream.read_product(kustream.correct(granule, library).write(product.parent)))
    return folder


@pytest.fixture(scope="module")
def filled_bucket(s3_server, home):
    bucket = s3_server.new_bucket()
    for path in filter(Path.is_file, home.rglob("*")):
        bucket.put(str(path.relative_to(home)), path.read_bytes())
    return bucket


@pytest.fixture
def place(request, home, tmp_path, monkeypatch, capsys):
    """Runs a call in an empty folder. Drawing takes seconds, so here a picture is the text of what it would show."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("KUSTREAM_CACHE", str(home.parent / "paths-cache"))
    monkeypatch.setattr(main, "collect_seldom", lambda: None)
    monkeypatch.setattr(quicklook, "draw_products", lambda products, *_, **__: [p["pia"].sum() for p in products])
    monkeypatch.setattr(picture, "draw_explanation", lambda found: (found.zeta, str(found.official.pia)))
    monkeypatch.setattr(coverage, "draw_coverage", len)
    monkeypatch.setattr(figures, "_encoded", lambda figure, form: f"{form} {figure}".encode())
    for chart in ("overview", "paper_scatter", "growth"):
        monkeypatch.setattr(charts, chart, lambda *_: "")
    bucket = None
    if "bucket" in request.node.callspec.params["form"]:
        bucket = request.getfixturevalue("filled_bucket")
        monkeypatch.setenv("AWS_ENDPOINT_URL", request.getfixturevalue("s3_server").url)

    def run(call, **given):
        """The exit status, with the function's result or the command's errors."""
        usual = {kind: home / kind / DEEP / name for kind, name in NAMES.items()}
        given = usual | {"file": "out/x.png", "folder": "out", "local": "out"} | given
        if call in FUNCTIONS:
            try:
                return 0, FUNCTIONS[call](*(given[slot] for slot in slots(call)))
            except kustream.ConfigError as error:
                return 2, f"error: {error}\n"
        monkeypatch.setattr(sys, "argv", ["kustream", *(word.format(**given) for word in call.split())])
        with pytest.raises(SystemExit) as ended:
            main.main()
        return ended.value.code, capsys.readouterr().err

    return SimpleNamespace(run=run, bucket=bucket, new=tmp_path.name + "-out")


def files_in(folder):
    return {path.name: path.read_bytes() for path in Path(folder).rglob("[!.]*") if path.is_file()}


def essence(files):
    """What must be equal. A library and a report hold a clock time, and a product may name its granule's address."""
    found = {}
    for name, content in files.items():
        if name.endswith(".kustream.nc"):
            Path("read.nc").write_bytes(content)
            found[name] = kustream.read_product("read.nc")["ze"].tobytes()
        elif name.endswith((".png", ".HDF5")):
            found["file"] = content
        elif name.endswith((".json", ".html")):
            found[name] = bool(content)
    return found


def outcome(place, call, **given):
    status, result = place.run(call, **given)
    assert status == 0, result
    found = essence(files_in("out")) if set(slots(call)) - set(NAMES) else result
    shutil.rmtree("out", ignore_errors=True)
    assert found
    return found


_usual_outcomes = {}


def usual_outcome(place, call):
    """With plain absolute paths."""
    if call not in _usual_outcomes:
        _usual_outcomes[call] = outcome(place, call)
    return _usual_outcomes[call]


@pytest.mark.parametrize(("call", "slot", "form"), cases(CALLS, INPUTS, is_input=True))
def test_an_input_gives_the_same_result_in_every_form(place, home, call, slot, form):
    uri, bucket = (home / slot / DEEP / NAMES[slot]).as_uri(), place.bucket and place.bucket.name
    given = INPUTS[form].format(kind=slot, deep=DEEP, name=NAMES[slot], uri=uri, bucket=bucket)
    assert outcome(place, call, **{slot: given}) == usual_outcome(place, call)


@pytest.mark.parametrize(("call", "slot", "form"), cases(CALLS, OUTPUTS, is_input=False))
def test_an_output_goes_where_it_is_told(place, home, call, slot, form):
    name, bucket = "x.png" if slot == "file" else "x", place.bucket and place.bucket.name
    given = OUTPUTS[form].format(new=place.new, name=name, cwd=os.getcwd(), bucket=bucket)
    status, message = place.run(call, **{slot: given})
    if bucket:
        assert os.listdir() == []
        if slot == "local":
            assert (status, message) == (2, "error: expected a local folder, not an address in s3://\n")
            return
        files = {key.rpartition("/")[2]: place.bucket.get(key) for key in place.bucket.keys(f"{place.new}/")}
    else:
        files = files_in(home / place.new / "deeper" if form == "home" else place.new)
    assert status == 0, message
    assert (name in files) == (slot == "file" and "slash" not in form)
    assert essence(files) == usual_outcome(place, call)


@pytest.mark.parametrize(
    ("call", "slot", "form"),
    [case for kind in (True, False) for case in cases(CALLS + ONLY_REFUSALS, ["address"], kind)],
)
def test_any_other_address_is_refused_and_leaves_nothing(place, call, slot, form):
    for address in REFUSED:
        status, message = place.run(call, **{slot: address})
        assert (status, os.listdir()) == (2, []), (address, message)
        assert message.count("error: cannot use") == 1 and "address" in message
