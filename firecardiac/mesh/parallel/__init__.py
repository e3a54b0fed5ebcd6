"""A mesh that is partitioned among the ranks, so that none holds all of it."""
