"""No released name may go. `public_names.py` says how to add a release's new ones."""

from pathlib import Path

from testbed.needs import peer
from tests.stored.public_names import public_names

RELEASED = Path(__file__).with_name("public_names.txt")


def test_every_released_name_still_exists(site, granules, request):
    peer("xradar")  # The names include those of `compare`.
    released, offered = set(RELEASED.read_text().splitlines()), set(public_names(site, granules))
    assert sorted(released - offered) == [] and len(released) > 900
    if request.config.getoption("--update-public-names"):
        RELEASED.write_text("".join(f"{name}\n" for name in sorted(offered)))
