"""Every command and function, against every way to name an input or an output. All run in this process."""

import copy
import functools
import itertools
import os
import pkgutil
import shutil
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest
import typer

import kustream
from kustream.cli import main
from kustream.evaluation import charts
from kustream.explanation import picture
from kustream.granules.synthetic.scenes import Scene, write_synthetic
from kustream.plots import coverage, figures, quicklook
from testbed import site
from testbed.needs import peer

# {granule}, {product}, {library} and {radar} are inputs.
# {file}, {folder} and {local}, a folder on a disk, are outputs.
COMMANDS = [
    "fetch {granule} --out {local}",
    "library build {granule} --out {folder} --jobs 1",
    "library info {library} --plot {file}",
    "correct {granule} --library {library} --out {folder}",
    "evaluate {granule} --library {library} --out {folder}",
    "plot {product} --out {file}",
    "explain {product} --library {library} --granule {granule} --out {file}",
    "export {product} --granule {granule} --out {file}",
    "compare {product} --granule {granule} --radar {radar} --out {local} --jobs 1",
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
    "kustream.compare {product} {granule} {radar} {local}": lambda *given: kustream.compare(*given[:3], out=given[3]),
    "Product.write {product} {folder}": lambda product, folder: kustream.read_product(product).write(folder),
    "Product.to_swath {product} {granule}": lambda p, g: kustream.read_product(p).to_swath(g).latitude.values.tobytes(),
}
CALLS = [*COMMANDS, *FUNCTIONS]
ONLY_REFUSALS = [
    "library rollback {library}",
    "demo --granules {granule} --workdir {local}",
    "replay {granule} --config ~/kustream.yaml",
]
"""These change their input, or need the services. What they do with a good one is tested beside them."""

NAMES = {"granule": "g.HDF5", "product": "g.kustream.nc", "library": "library", "radar": "g.h5"}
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


def cases(calls, forms):
    return [
        pytest.param(call, form, id=f"{call.partition(' {')[0].partition(' -')[0]}: {form}")
        for call in calls
        for form in forms
        if not (form in NO_LIBRARY and set(slots(call)) & set(NAMES) == {"library"})
    ]


def output_of(call):
    return next((slot for slot in slots(call) if slot not in NAMES), None)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home", numbered=False)
    granule, product, library, _ = (folder / kind / DEEP / name for kind, name in NAMES.items())
    granule.parent.mkdir(parents=True)
    write_synthetic(granule.parent, Scene(10, scans=16, land_share=0.5)).rename(granule)
    kustream.build_library(granule, library)
    assert len(kustream.read_product(kustream.correct(granule, library).write(product.parent)))
    (folder / "kustream.yaml").write_text("inbox: granule\nlibrary: library\nproducts: out\nstate: state\n")
    return folder


@pytest.fixture(scope="module")
def radar(home):
    peer("xradar")
    from testbed.ground import volume_under, write_odim

    (path := home / "radar" / DEEP / NAMES["radar"]).parent.mkdir(parents=True)
    write_odim(path, volume_under(home / "granule" / DEEP / NAMES["granule"]))


_first_results = {}


def work_once(monkeypatch, target):
    """For slow arithmetic, on which no form of a path bears. It gives its first result again."""
    original = pkgutil.resolve_name(target)

    def remembered(*arguments):
        if target not in _first_results:
            _first_results[target] = original(*arguments)
        return copy.deepcopy(_first_results[target])

    monkeypatch.setattr(target, remembered)


@functools.cache
def command_line():
    return typer.main.get_command(main.app)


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
    monkeypatch.setattr(main, "app", command_line())
    monkeypatch.setattr("kustream.system.isolation.may_have_children", lambda: False)
    monkeypatch.setattr("kustream.sources.prefetch.may_have_children", lambda: False)
    work_once(monkeypatch, "kustream.evaluation.granule_scorer.GranuleScorer.score")
    work_once(monkeypatch, "kustream.evaluation.report_html.build_report")
    if "compare" in request.node.callspec.params["call"]:
        request.getfixturevalue("radar")
        for step in ("read_volume", "match_volumes"):
            work_once(monkeypatch, f"kustream.ground.comparison.{step}")
        monkeypatch.setattr("kustream.ground.comparison.gc", SimpleNamespace(collect=lambda: None))
        monkeypatch.setattr("kustream.ground.report.render_page", lambda *_: "page")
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
    found = essence(files_in("out")) if output_of(call) else result
    shutil.rmtree("out", ignore_errors=True)
    assert found
    return found


_usual_outcomes = {}


def usual_outcome(place, call):
    """With plain absolute paths."""
    if call not in _usual_outcomes:
        _usual_outcomes[call] = outcome(place, call)
    return _usual_outcomes[call]


@pytest.mark.parametrize(("call", "form"), cases(CALLS, INPUTS))
def test_inputs_give_the_same_result_in_every_form(place, home, call, form):
    given, bucket = {}, place.bucket and place.bucket.name
    for slot in set(slots(call)) & set(NAMES) - ({"library"} if form in NO_LIBRARY else set()):
        uri = (home / slot / DEEP / NAMES[slot]).as_uri()
        given[slot] = INPUTS[form].format(kind=slot, deep=DEEP, name=NAMES[slot], uri=uri, bucket=bucket)
    for slot in ("granule", "radar") if bucket and "compare" in call else ():  # It opens these many times.
        status, message = place.run(call, **{slot: given.pop(slot)})
        assert status == 2 and "download it first" in message
    assert outcome(place, call, **given) == usual_outcome(place, call)


@pytest.mark.parametrize(("call", "form"), cases(filter(output_of, CALLS), OUTPUTS))
def test_an_output_goes_where_it_is_told(place, home, call, form):
    slot = output_of(call)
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


@pytest.mark.parametrize(("call", "form"), cases(CALLS + ONLY_REFUSALS, ["address"]))
def test_any_other_address_is_refused_and_leaves_nothing(place, call, form):
    for slot, address in itertools.product(slots(call), REFUSED):
        status, message = place.run(call, **{slot: address})
        assert (status, os.listdir()) == (2, []), (slot, address, message)
        assert message.count("error: cannot use") == 1 and "address" in message


def test_a_name_that_kustream_chose_is_not_given_to_another_result_unnoticed(home, tmp_path):
    granule, product = (home / kind / DEEP / NAMES[kind] for kind in ("granule", "product"))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*another result")
        assert [kustream.export(product, granule, f"{tmp_path}/new/") for _ in range(2)] == [
            tmp_path / "new/g.HDF5"
        ] * 2
    with pytest.warns(kustream.KustreamWarning, match="g.HDF5 held another result"):
        kustream.export(product, granule, tmp_path / "new", matched_only=True)


def test_correct_says_when_it_replaces_a_product_of_other_settings(home, tmp_path):
    arguments = ("correct", home / "granule", "--library", home / "library" / DEEP / "library", "--out", tmp_path)
    assert "replaced" not in site.kustream(*arguments).stderr + site.kustream(*arguments).stderr
    assert "replaced 1 product made with another tolerance" in site.kustream(*arguments, "--tolerance", 0.3).stderr


def test_an_output_that_is_a_link_is_written_through_and_a_pipe_is_refused(home, tmp_path):
    granule, product = (home / kind / DEEP / NAMES[kind] for kind in ("granule", "product"))
    (tmp_path / "latest").symlink_to(tmp_path / "real.h5")
    kustream.export(product, granule, tmp_path / "latest")
    assert (tmp_path / "latest").is_symlink() and (tmp_path / "real.h5").is_file()
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(kustream.ConfigError, match="a device or a pipe"):
        kustream.export(product, granule, tmp_path / "pipe")


def test_an_original_in_a_bucket_is_never_overwritten(home, bucket):
    granule, product = (home / kind / DEEP / NAMES[kind] for kind in ("granule", "product"))
    bucket.put("in/g.HDF5", granule.read_bytes())
    with pytest.raises(kustream.ConfigError, match="is an original granule"):
        kustream.export(product, f"{bucket.address}/in", f"{bucket.address}/in")
    assert bucket.get("in/g.HDF5") == granule.read_bytes()
