"""A disk that fills up."""

import contextlib

import pytest


@contextlib.contextmanager
def files_of_at_most(size):
    """Python ignores the signal that a longer file raises, so the write fails with an OSError."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
