"""What the tests and the benchmarks share: real servers on loopback, an imitation of NASA's, and made-up data. Read
`site.py` first: it is an installation in a temporary folder. None of this is shipped.
"""

import os
from pathlib import Path

# The commands that tests start must run this checkout, whether it is installed or not.
_paths = [str(Path(__file__).resolve().parents[1]), *filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))]
os.environ["PYTHONPATH"] = os.pathsep.join(dict.fromkeys(_paths))
