"""Conversion of overlapping sets of facets or cells into disjoint tags."""

from collections.abc import Mapping

import numpy as np

# The tags that make up each name, or each number written as a string.
Names = dict[str, tuple[int, ...]]

# A tag has to fit a signed 32-bit integer.
_TAG_LIMIT = 2**31


def disjoint_tags(
    count: int, sets: Mapping[int, np.ndarray], names: Mapping[str, int], untagged: int | None
) -> tuple[np.ndarray, Names]:
    """Give each facet or cell exactly one tag, since Firedrake would count an item with two tags twice.

    An item that is in one set keeps that set's number as its tag. Each overlap of sets gets a new tag.

    Args:
        count: The number of items.
        sets: The indices of the items in each numbered set.
        names: The number of each named set.
        untagged: The tag for items that are in no set, or None to use an unused tag.

    Returns:
        The tag of each item, and the tags that make up each name and each numbered set.
    """
    numbers = [number for number, places in sets.items() if len(places)]

    # Items that are in the same sets form a group, and each set splits the groups that it intersects.
    groups = np.zeros(count, dtype=np.int64)
    sets_of_group: list[tuple[int, ...]] = [()]
    for number in numbers:
        met, position = np.unique(groups[sets[number]], return_inverse=True)
        groups[sets[number]] = len(sets_of_group) + position
        sets_of_group += [(*sets_of_group[group], number) for group in met]

    spare = (tag for tag in range(1, _TAG_LIMIT) if tag not in sets)
    tags = np.zeros(len(sets_of_group), dtype=int)
    by_number: Names = {str(number): () for number in sorted(numbers)}
    for group in np.unique(groups):
        its_sets = sets_of_group[group]
        if not its_sets and untagged is not None:
            tags[group] = untagged
        elif len(its_sets) == 1 and 0 < its_sets[0] < _TAG_LIMIT:
            tags[group] = its_sets[0]
        else:
            tags[group] = next(spare)
        for number in its_sets:
            by_number[str(number)] += (int(tags[group]),)
    by_name = {name: by_number[str(number)] for name, number in names.items() if number in numbers}
    return tags[groups], by_name | by_number
