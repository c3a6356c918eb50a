import re
from pathlib import Path

from kustream.core.matching import prefilter


def test_the_c_source_has_no_format_that_ties_its_build_to_one_python():
    """All virtual environments of a clone share one build. The meaning of `#` changed in Python 3.13."""
    source = Path(prefilter.__file__).with_name("_prefilter.c").read_text()
    formats = re.findall(r'(?:Py_BuildValue|PyArg_Parse\w*)\([^"]*"([^"]*)"', source)
    assert formats and not any("#" in one for one in formats)
