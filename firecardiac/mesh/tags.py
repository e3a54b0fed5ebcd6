"""Turn numbered sets of facets or cells, which may overlap, into one tag for each item."""

from collections.abc import Mapping

import numpy as np

# From a name, or a number written as text, to the tags that make it up.
Names = dict[str, tuple[int, ...]]

# A tag has to fit a signed 32-bit integer.
_TAG_LIMIT = 2**31


def disjoint_tags(
    count: int, sets: Mapping[int, np.ndarray], names: Mapping[str, int], untagged: int | None
) -> tuple[np.ndarray, Names]:
    """One tag for each of `count` items, and the tags that make up each numbered set and each name.

    `sets` gives the items in each number, and `names` each name's number. An item of one set keeps that
    number as its tag. Firedrake would count an item twice if it had two tags, so overlaps get tags of their
    own. Items of no set get `untagged`, or a spare tag if that is None.
    """
    numbers = [number for number, places in sets.items() if len(places)]

    # Items that are in the same sets form a group, and each set splits the groups that it meets.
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
