import codecs
import os
import resource
import sys

import pytest

from kustream.core.errors import ConfigError
from kustream.core.matching.matches import MatchSettings
from kustream.sources.times import parse_time
from kustream.stream.bus.connect import open_bus
from kustream.stream.config.config_file import load_config
from testbed.history import with_history
from testbed.site import kustream

SHORT = "inbox: entrée\nlibrary: library\nproducts: products\nstate: state\nmetrics: {port: 9464}\n"


@pytest.fixture
def load(tmp_path):
    def loaded(content):
        (tmp_path / "k.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(tmp_path / "k.yaml")

    return loaded


@pytest.mark.parametrize(
    "content",
    [
        SHORT,
        SHORT.replace("\n", "\r\n"),
        SHORT.replace(" ", "\N{NO-BREAK SPACE}"),
        SHORT + "log:\n",
        codecs.BOM_UTF16_BE + SHORT.encode("utf-16-be"),
        *(SHORT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")),
    ],
    ids=range(9),
)
def test_as_editors_save_it(load, content, tmp_path):
    config = load(content)
    assert (config.inbox, config.metrics.host, config.kafka) == (tmp_path / "entrée", "127.0.0.1", None)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("inbx: a", "unknown key `inbx` (did you mean `inbox`?)"),
        ("Inbox: a", "(did you mean `inbox`?)"),
        ("metrics: {prot: 1}", "unknown key `metrics.prot` (did you mean `metrics.port`?)"),
        ("tolerance: 0.3", "(did you mean `matching.tolerance`?)"),
        ("matching: {tolerance: 40}", "`matching.tolerance`: Input should be less than 1"),
        ("matching: {tiers: closest}", "`matching.tiers.0`: Input should be 'envelope' or 'nearest'"),
        ("metrics: 9464", "`metrics` must be a section"),
        ("metrics: {port: off}", "`metrics.port`: must be a number"),
        ("kafka:", "the key `kafka.bootstrap_servers` is missing"),
        ("inbox: [a]", "`inbox`: must name a folder"),
        ("inbox: a\ninbox: b", "line 2: not valid YAML: the key `inbox` is repeated"),
        ("metrics:\n\tport: 1", "use spaces, not tabs"),
        ("", "must hold `key: value` lines"),
        (SHORT.encode("cp1252"), "line 1: not UTF-8 or UTF-16"),
        ("kafka: {bootstrap_servers: a, client: {sasl_mechanizm: x}}", "(did you mean `sasl_mechanism`?)"),
        ("kafka: {bootstrap_servers: a, client: {acks: 0}}", "`kafka.client.acks` is set by kustream"),
        ("kafka: {bootstrap_servers: a, client: {ssl_cafile: ca.pem}}", "`kafka.client.ssl_cafile`: no such file"),
        ("kafka: {bootstrap_servers: a, client: {ssl_password: {env: UNSET_}}}", "variable UNSET_ is not set"),
        ("kafka: {bootstrap_servers: a, client: {compression_type: snappy}}", "needs `pip install python-snappy`"),
        ("kafka: {bootstrap_servers: a, client: {compression_type: zip}}", "must be one of gzip"),
        ("kafka: {bootstrap_servers: a, client: {linger_ms: soon}}", "must be a number of milliseconds"),
        ("```yaml\ninbox: a\n```", "remove any ``` lines"),
        ("inbox: a\nstate: !!bool maybe", "line 2: not valid YAML: an impossible bool"),
        ("watch: {since: 2020-02-30}", "line 1: not valid YAML: an impossible timestamp"),
        ("inbox: !!map a", "not valid YAML: expected a mapping"),
        ('inbox: "\\UFFFFFFFF"', "an impossible escape"),
        ("\n".join(f"key{number}: 1" for number in range(50)), "unknown key `key4`; and 45 more"),
        ("library: a", "lacks the key `state`"),
    ],
)
def test_errors_name_the_key(load, content, expected):
    with pytest.raises(ConfigError) as caught:
        open_bus(load(content))
    assert expected in str(caught.value)


def test_the_matching_section_reaches_the_correction(load):
    assert load("state: s").matching.settings == MatchSettings()
    settings = load("matching: {constraint: Best, beam_filling: off}").matching.settings
    assert (settings.constraint, settings.beam_filling) == ("best", False)


def test_as_people_type_it(load, tmp_path):
    config = load("inbox: 0755\nwatch: {poll_seconds: 030}\nlog: {format: JSON}\nmatching: {tiers: Envelope}")
    assert (config.inbox, config.watch.poll_seconds) == (tmp_path / "0755", 30)
    assert (config.log.format, config.matching.tiers) == ("json", ("envelope",))


@pytest.mark.skipif(sys.platform != "linux", reason="only there does the locale decide how paths are encoded")
def test_a_folder_with_an_accent_is_found_in_an_ascii_locale(tmp_path):
    with_history(tmp_path / "état", 1)
    (tmp_path / "k.yaml").write_text("state: état", encoding="utf-8")
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert "done" in kustream("granules", "--config", tmp_path / "k.yaml", env=ascii_only, fresh=True).stdout


def repeated(first, template, times):
    """Each anchor refers to the one before it, where the template has a star."""
    return "\n".join(
        [f"a0: &a0 {first}", *(f"a{n + 1}: &a{n + 1} {template.replace('*', f'*a{n}')}" for n in range(times))]
    )


PAST_A_LIMIT = {
    "brackets": ("inbox: " + "[" * 2000 + "]" * 2000, "more than 20 levels"),
    "dashes": ("inbox:\n" + "- " * 2000 + "a", "more than 20 levels"),
    "deep aliases": (repeated("a", "[[[*]]]", 9), "more than 20 levels"),
    "aliases": (repeated("[a]", "[*, *, *, *, *, *, *, *, *]", 11) + "\ninbox: *a11", "more than 5,000 values"),
    "merges": (repeated("{a: 1}", "{<<: [*, *, *, *, *, *, *, *, *]}", 9), "more than 5,000 values"),
    "long aliases": (repeated("a/" * 20_000, "[*, *, *]", 3), "more than 256 kB, with aliases"),
    "cycle": ("inbox: &a [*a]", "a value that contains it"),
    "values": ("roots:\n" + "- a\n" * 6000, "more than 5,000 values"),
    "size": ("#" * 300_000, "larger than 256 kB"),
}


@pytest.mark.parametrize("kind", ["brackets", "aliases", "endless"])
def test_a_refusal_is_one_line_within_five_cpu_seconds_and_500_mb(kind, tmp_path):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (500_000_000, 500_000_000))
        resource.setrlimit(resource.RLIMIT_CPU, (5, 5))

    path = tmp_path / "k.yaml"
    path.symlink_to("/dev/zero") if kind == "endless" else path.write_text(PAST_A_LIMIT[kind][0])
    (line,) = kustream("status", "--config", path, status=2, preexec_fn=cap).stderr.splitlines()
    assert line.endswith("the limit for a configuration")


@pytest.mark.parametrize("kind", PAST_A_LIMIT)
def test_each_limit_is_named(load, kind):
    content, expected = PAST_A_LIMIT[kind]
    with pytest.raises(ConfigError, match=expected):
        load(content)


def test_aliases_and_long_lists_within_the_limits_work(load):
    roots = "".join(f"- folder{number}\n" for number in range(1000))
    config = load(f"retention:\n  products: &a {{days: 9}}\n  state: {{<<: *a, gb: 1}}\nroots:\n{roots}")
    assert (config.retention.state.days, config.retention.state.gb, len(config.roots)) == (9, 1, 1000)


@pytest.mark.parametrize(
    "content", ["kafka: {client: {sasl_plain_password: hunter2}}", "a: [hunter2\nb: }", "pasword: hunter2"]
)
def test_errors_never_quote_a_value(load, content):
    with pytest.raises(ConfigError) as caught:
        load(content)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("expected", "spellings"),
    [
        (
            "2014-12-06T00:00:00",
            ["2014-12-06", "20141206", "2014/12/06", "2014.12.06", "6 Dec 2014", "December 6, 2014"],
        ),
        ("2014-12-06T09:50:02", ["2014-12-06T09:50:02Z", "2014-12-06 09:50:02", "20141206T095002", "20141206-S095002"]),
        (
            "2014-12-06T09:50:00",
            ["2014-12-06T19:50+10:00", "2014-12-06 19:50 UTC+10", " 2014-12-06t09:50z ", "201412060950"],
        ),
        ("2014-12-25T00:00:00", ["25/12/2014", "12/25/2014", "25.12.2014"]),
        ("2014-12-01T00:00:00", ["2014-12", "Dec 2014"]),
    ],
)
def test_the_usual_spellings_of_a_time(expected, spellings):
    assert {text: parse_time(text).timestamp() for text in spellings} == dict.fromkeys(
        spellings, parse_time(expected + "Z").timestamp()
    )
    assert f"{parse_time(expected):%FT%T%z}" == expected + "+0000"


def test_an_end_includes_the_whole_of_a_bare_period():
    ends = [f"{parse_time(text, is_end=True):%F %T}" for text in ("2014", "2016-02", "2014-12-06", "2014-12-06T09:00")]
    assert ends == ["2014-12-31 23:59:59", "2016-02-29 23:59:59", "2014-12-06 23:59:59", "2014-12-06 09:00:00"]


@pytest.mark.parametrize("text", ["06/12/2014", "yesterday", "09:50", "141206", "2014-13-01", "2014-12-06 09:50 EST"])
def test_an_unclear_time_is_refused(text):
    with pytest.raises(ConfigError, match="write it like 2014-12-06"):
        parse_time(text)
