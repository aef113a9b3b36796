"""Share a parametrised test's cases between the quick suite and the slow one."""

import pytest


def slow_except(cases, *quick):
    """Return parameters that are all slow but those in `quick`."""
    assert {*quick} <= {*cases}
    return [pytest.param(case, marks=[] if case in quick else [pytest.mark.slow]) for case in cases]
