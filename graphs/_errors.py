"""What the package raises."""


class LimitExceeded(ValueError):
    """The graph needs more tests, or allows more adjustment sets, than the limit."""


class Unidentifiable(ValueError):
    """The published completion algorithm cannot certify a parent set. `identify` then refines the clusters."""
