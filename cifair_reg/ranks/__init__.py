"""Working as one of several processes."""

from ._collectives import (
    batch_of_all_ranks,
    counts_of_ranks,
    mean_over_ranks,
    rank_and_size,
    rows_of_all_ranks,
    running_group,
    sum_over_ranks,
)
