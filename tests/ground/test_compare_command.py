"""`kustream compare` and `kustream.compare` from end to end, on SYNTHETIC storms."""

import json
import sys
from dataclasses import replace
from datetime import timedelta
from html.parser import HTMLParser

import h5py
import numpy as np
import pytest
import xarray

import kustream
from kustream.cli import main

MARKUP = "<i>a&b<img src=x>"


@pytest.fixture
def command(monkeypatch, capsys):
    def run(*arguments, status):
        monkeypatch.setattr(sys, "argv", ["kustream", "compare", *map(str, arguments)])
        monkeypatch.setattr(main, "collect_seldom", lambda: None)
        with pytest.raises(SystemExit) as ended:
            main.main()
        printed = capsys.readouterr()
        assert ended.value.code == status, printed
        return printed

    return run


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def report_of(*arguments, **options):
    return json.loads(kustream.compare(*arguments, **options).report)


def test_many_overpasses_and_radars_in_one_run(ground, pair, library, command, tmp_path):
    """The second radar stands by the date line. The nearest volume of the first is damaged, so the next one serves."""
    other = ground.synthetic_pair(tmp_path / "granules", library, 21, offset_db=-3, official=0.5, origin=(-20, 179.5))
    (tmp_path / "granules" / MARKUP).symlink_to(pair.granule)
    products = [one.product.write(tmp_path / "products") for one in (pair, other)]
    (tmp_path / "products" / "again.kustream.nc").write_bytes(products[0].read_bytes())
    (tmp_path / "products" / "cut.kustream.nc").write_bytes(products[0].read_bytes()[:9000])
    radars = tmp_path / "radars"
    for name, minutes, error_db in (("damaged", 0, 0), (MARKUP, 2, 0), ("early", -4, 9)):
        volume = replace(
            pair.volume, start=pair.volume.start + timedelta(minutes=minutes), dbz=pair.volume.dbz + error_db
        )
        ground.write_odim(radars / name, volume, name=MARKUP)
    with h5py.File(radars / "damaged", "r+") as file:
        del file["dataset2/where"]
    (radars / "notes.txt").write_text("no volume")
    ground.write_nexrad(radars / "KSYN", other.volume)

    out = tmp_path / "out"
    volumes = sorted(radars.iterdir())
    printed = command(
        products[0].parent, "--granule", tmp_path / "granules", "--radar", *volumes, "--out", f"{out}/", status=1
    )
    report = json.loads((out / "compare.json").read_text())
    failed = [
        str(path) for path in (radars / "notes.txt", tmp_path / "products" / "cut.kustream.nc", radars / "damaged")
    ]
    assert [failure["file"] for failure in report["failures"]] == failed
    assert all(f"failed: {name}: " in printed.err for name in failed)
    offsets = {radar["name"]: radar["calibration_offset_db"] for radar in report["radars"]}
    assert offsets == pytest.approx({MARKUP: 2.5, "KSYN": -3}, abs=0.2)
    assert [(one["radar_volume"], one["count"] > 0) for one in report["pairs"]] == [
        (str(radars / MARKUP), True),
        (str(radars / MARKUP), False),
        (str(radars / "KSYN"), True),
    ]
    assert "count once" in printed.err and printed.out.startswith(
        "SYNTHETIC data. kustream agrees with the ground better"
    )
    assert (report["ranking"]["better"], report["ranking"]["overpasses"]) == ("kustream", 2)

    matched = xarray.load_dataset(out / "matched.nc")
    rain, group = matched.isel(volume=matched.layer == 0), report["groups"]["below_melting"]
    assert set(matched.radar.values) == set(offsets) and rain.sizes["volume"] == group["count"]
    for name in ("zm", "official", "kustream"):
        for scores, offset in ((group[name], 0), (group["offset_removed"][name], rain.calibration_offset)):
            error = (rain[name] - rain.ground - offset).values
            assert [scores["bias_db"], scores["sd_db"]] == pytest.approx([error.mean(), error.std(ddof=1)], abs=0.002)
    for prefix in ("ground_", "pia_"):
        assert sum(one["count"] for key, one in report["groups"].items() if key.startswith(prefix)) == group["count"]

    page = Page(out / "compare.html")
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == 4 and all(source.startswith("data:image/png") for source in sources)
    assert not {"i", "script", "link"} & {tag for tag, _ in page.tags} and str(radars / MARKUP) in page.text
    assert page.text.index(report["verdict"]) < page.text.index("Maps")
    assert sorted(path.name for path in out.iterdir()) == ["compare.html", "compare.json", "matched.nc"]


@pytest.mark.parametrize(("official", "ours", "better"), [(1, 0, "official"), (0.7, 0.7, None)])
def test_the_offset_comes_back_and_the_better_field_is_named(official, ours, better, ground, library, tmp_path):
    made = ground.synthetic_pair(tmp_path, library, 22, offset_db=6, official=official, ours=ours)
    report = report_of(made.product, made.granule, ground.write_odim(tmp_path / "volume", made.volume))
    assert report["calibration_offset_db"] == pytest.approx(6, abs=0.2)
    assert report["ranking"]["can_rank"] and report["ranking"]["better"] == better


def test_a_c_band_radar_is_warned_of_and_ranks_only_if_declared_corrected(ground, pair, tmp_path):
    volume = ground.write_odim(tmp_path / "volume", pair.volume, wavelength_cm=None)
    for is_corrected, better in ((False, None), (True, "kustream")):
        with pytest.warns(kustream.KustreamWarning, match="C-band radar, which has its own attenuation"):
            report = report_of(pair.product, pair.granule, volume, band="C", ground_corrected=is_corrected)
        assert report["ranking"]["better"] == better and report["groups"]["attenuated"]["count"] > 100
        assert ("cannot serve as a reference" in report["verdict"]) != is_corrected


def test_a_radar_that_sees_no_echo_gives_an_empty_report(ground, pair, tmp_path):
    volume = ground.write_odim(tmp_path / "volume", replace(pair.volume, dbz=pair.volume.dbz * np.nan))
    matched = kustream.compare(pair.product, pair.granule, volume, out=tmp_path / "out")
    assert matched.sizes["volume"] == 0 and "share no volume" in Page(tmp_path / "out" / "compare.html").text
    assert json.loads(matched.report)["calibration_offset_db"] is None


def test_no_overlap_names_the_nearest_miss(ground, pair, tmp_path):
    ground.write_odim(tmp_path / "far", replace(pair.volume, latitude=pair.volume.latitude + 5), name="Far")
    with pytest.raises(kustream.ConfigError, match=r"nearest miss: .* 3\d\d km from the radar Far"):
        kustream.compare(pair.product, pair.granule, tmp_path)
    for name, minutes in (("late", 12), ("early", -600)):
        ground.write_odim(tmp_path / name, replace(pair.volume, start=pair.volume.start + timedelta(minutes=minutes)))
    with pytest.raises(kustream.ConfigError, match=r"and 5 minutes of .* 12.0 minutes from the middle of .*late$"):
        kustream.compare(pair.product, pair.granule, tmp_path, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_wrong_arguments_are_refused_before_any_work(pair, odim, granule, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    product = pair.product.write("products")
    usual = (product, "--granule", pair.granule, "--radar", odim, "--out", "out")
    for wrong, status, message in (
        (("--out", "s3://bucket/out"), 2, "not an address"),
        (("--out", product / "below"), 2, "is no folder"),
        (("--radar", "s3://bucket/volumes"), 2, "download it first"),
        (("--radar", "absent"), 2, "absent: no such file"),
        (("--max-minutes", "nan"), 2, "number of minutes above 0"),
        (("--band", "K"), 2, "band must be S, C or X"),
        (("--field", "KDP"), 1, "no field KDP. Its fields are DBZH"),
    ):
        assert message in command(*usual, *wrong, status=status).err
    with pytest.raises(kustream.KustreamError, match="is another granule"):
        kustream.compare(product, granule, odim)
    with pytest.raises(kustream.KustreamError, match="no radar volume could be read"):
        kustream.compare(product, pair.granule, granule)
    assert [path.name for path in tmp_path.iterdir()] == ["products"]


@pytest.mark.parametrize("absent", ["xradar", "wradlib"])
def test_without_the_extra_it_says_what_to_install(absent, command, monkeypatch):
    for name in [name for name in sys.modules if name.startswith("kustream.ground")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, absent, None)
    printed = command("product", "--granule", "granule", "--radar", "volume", "--out", "out", status=2)
    assert "pip install 'kustream[ground]'" in printed.err
