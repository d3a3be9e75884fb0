"""The exception that a test may make where a warning of ours is otherwise an error."""

import warnings

from krosbl_torch import KroSBLWarning, estimate_channel


def undiagnosed(*pilots, **options):
    """Estimate with no diagnosis, for a fit that may be poor and whose warning is beside the point.

    Naming the cause of a poor fit takes seconds of further fits, and is tested apart.
    """
    with warnings.catch_warnings(action="ignore", category=KroSBLWarning):
        return estimate_channel(*pilots, diagnose=False, **options)
