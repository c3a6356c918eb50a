"""Cancel a replay."""

from typing import Any

from kustream.core.errors import ConfigError
from kustream.stream.bus.bus import Denied, Topic
from kustream.stream.bus.messages import Decision, short_hash
from kustream.stream.config.config import Config
from kustream.stream.register import listing
from kustream.stream.register.follower import catch_up, current_register
from kustream.stream.register.state_folder import require_state


def cancel_replay(config: Config, name: str) -> dict[str, Any]:
    """Tell the workers to skip the rest of a run.

    `name` may be the start or end of its id. Returns the run's progress before it was cancelled.
    """
    require_state(config)
    with current_register(config, create=True) as (register, bus):
        runs = listing.runs(register)
        found = [run for run in runs if name and (run["run"].startswith(name) or run["run"].endswith(name))]
        if not found and (denial := catch_up(register, bus).get(Topic.REPLAY)):
            raise Denied(f"cannot tell whether a replay is called {name}: {denial}")
        if len(found) != 1:
            known = ", ".join(run["run"] for run in found or runs[-5:]) or "none"
            raise ConfigError(f"{'more than one' if found else 'no'} replay is called {name}; the latest are: {known}")
        (run,) = found
        if run["state"] != "finished":
            bus.publish([Decision(id=short_hash(run["run"]), cancelled_run=run["run"]).outgoing()])
            catch_up(register, bus)
        return run
