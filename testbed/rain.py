"""Synthetic profiles and libraries made in memory, without granule files."""

import hashlib
from dataclasses import replace

import numpy as np

from kustream.core.attenuation import Coefficients
from kustream.core.matching.records import make_standards
from kustream.core.noise import ECHO_DBZ
from kustream.core.profiles import Profiles, prepare_zm, strongest_clean
from kustream.granules.synthetic.rain import LAYERING_DB, Weather, simulate_rain, simulate_references
from kustream.legacy.libraries import COEFFICIENTS_1_0
from kustream.library_store.intake import GranuleStandards
from kustream.library_store.library import SOURCE, open_library
from kustream.library_store.writer import write_library

RELEASE_1_0 = Coefficients.from_dict(COEFFICIENTS_1_0)
"""The relations that synthetic rain is made with."""


def varied_weather(count, rng, **fixed):
    """Mostly tropical and light, as reliable ocean rain is; every ray is drawn afresh."""
    is_convective = rng.random(count) < 0.2
    weather = Weather(
        rain_dbz=np.clip(np.where(is_convective, rng.normal(40, 5, count), rng.normal(29, 5, count)), 17, 52),
        is_convective=is_convective,
        freezing_km=np.where(rng.random(count) < 0.6, rng.normal(4.7, 0.3, count), rng.uniform(1.5, 4.5, count)),
        ground_km=np.zeros(count),
        zenith_deg=rng.uniform(0, 18, count),
        epsilon=np.where(is_convective, 0.7, 0.9) * np.exp(rng.normal(0, 0.15, count)),
    )
    return replace(weather, **{name: np.full(count, value) for name, value in fixed.items()})


def ocean_profiles(count, seed, noise_db=0.7, layering_db=LAYERING_DB, **fixed):
    """Reliable ocean profiles, and the truth about them."""
    rng = np.random.default_rng(seed)
    rain = simulate_rain(varied_weather(count, rng, **fixed), rng, noise_db=noise_db, layering_db=layering_db)
    srt, _, official = simulate_references(rain.true_pia, np.ones(count, bool), rng)
    top, surface, zeros, number = rain.nodes[:, 0], rain.nodes[:, 4], np.zeros(count, np.float32), np.arange(count)
    profiles = Profiles(
        scan=number // 10,
        ray=(number % 10).astype(np.int8),
        time_ms=seed * 10**8 + number // 10,
        latitude=zeros,
        longitude=zeros,
        surface=zeros.astype(np.int8),
        rain_class=rain.rain_class,
        top_bin=top,
        zero_bin=rain.zero_bin,
        clean_bin=rain.clean_bin,
        surface_bin=surface,
        nodes=rain.nodes,
        zm=prepare_zm(rain.measured, rain.gas_db_per_km, top, rain.clean_bin, surface),
        bin_offset_m=zeros,
        zenith_deg=zeros,
        pia_srt=srt,
        reliability=zeros + 10,
        srt_flag=zeros + 1,
        pia_final=official,
        peak_dbz=strongest_clean(rain.measured, top, rain.clean_bin),
        unevenness=zeros,
        echo_dbz=zeros + ECHO_DBZ,
        has_hail_flag=zeros > 0,
    )
    return profiles, rain


def as_source(profiles, name):
    standards = make_standards(profiles, Coefficients())
    entry = (
        f"SYNTHETIC {name}",
        hashlib.sha256(name.encode()).hexdigest(),
        "V07A",
        "GPM",
        0,
        0,
        0,
        -1,
        len(standards.records),
    )
    return GranuleStandards(np.array([entry], SOURCE), standards, is_synthetic=True)


def library_of(folder, sources, *, append=False):
    with write_library(folder, None, append=append) as writer:
        for source in sources:
            writer.add(source)
        writer.publish()
    return open_library(folder)
