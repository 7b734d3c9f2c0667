"""Groups video frames, second exposures and edited copies, but not products that look alike."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dvn_tf.data.neighbours import NEIGHBOURS

# A distance is 1 less the correlation of two images' detail.
NEAR = 0.2  # Two images this near are near-copies, unless very many are.
FARTHEST = 0.45  # Up to here they are if the pair stands out from their other neighbours.
GAP = 2  # To stand out is to be this many times nearer.
SAME = 0.002  # Rounding and noise alone make distances like this.
# A group that is larger than these is a kind of product, and not one object or one video.
MOST_OF_A_CLASS = 2 / 3
_MOST_IF_MIXED = 0.1  # of all the images, where a group has several classes
_FEW = 8


@dataclass(frozen=True)
class NearCopies:
    """What the search found.

    Attributes:
        groups: For each image, a number that its near-copies share.
        twins: For each image, its nearest neighbour if that is much nearer than the rest, or -1.
        alike: How many images look too much like too many others to be kept with them.
    """

    groups: np.ndarray
    twins: np.ndarray
    alike: int


def find_near_copies(
    neighbours: np.ndarray, distances: np.ndarray, labels: np.ndarray, known: np.ndarray
) -> NearCopies:
    """Joins near-copies to the `known` groups, which are numbered below the count of images."""
    count = len(labels)
    first, rank = np.nonzero(distances <= FARTHEST)
    second, distance = neighbours[first, rank], np.maximum(distances[first, rank], SAME)
    # How near an image's look-alikes are: the last of its neighbours, or the median of a few.
    crowd = distances[:, min(NEIGHBOURS - 1, count // 2)]
    stands_out = distance <= np.minimum(crowd[first], crowd[second]) / GAP
    totals = np.bincount(labels)

    def components(links: np.ndarray) -> np.ndarray:
        graph = coo_array((links[links], (first[links], second[links])), (count, count))
        return connected_components(graph, directed=False)[1]

    def sizes(component: np.ndarray) -> np.ndarray:
        return np.bincount(component)[component]

    near = distance <= NEAR
    fits = _are_plausible(components(near), labels, totals)
    links = stands_out | (near & fits[first])
    # Among look-alikes, such as clips from one fixed camera, a group must lie apart from the rest.
    limit = NEAR
    while limit > SAME and not fits.all():
        limit /= GAP**0.5
        tight, loose = components(distance <= limit), components(distance <= GAP * limit)
        apart = (sizes(tight) == sizes(loose)) & _are_plausible(tight, labels, totals)
        links |= (distance <= limit) & apart[first]

    order = np.flatnonzero(links)[np.argsort(distance[links], kind="stable")]
    groups = _join(first[order], second[order], known, labels, totals)
    parted = near & (groups[first] != groups[second])
    twins, is_twin = np.full(count, -1), stands_out & (rank == 0)
    twins[first[is_twin]] = second[is_twin]
    return NearCopies(groups, twins, len(np.unique(first[parted])))


def _is_plausible(classes: Counter[int], totals: np.ndarray, count: int) -> bool:
    """Whether a group with these counts of each class could be one object or one video."""
    size = classes.total()
    if any(n > max(MOST_OF_A_CLASS * totals[label], 1) for label, n in classes.items()):
        return False
    return max(classes.values()) >= 0.9 * size or size <= max(_FEW, _MOST_IF_MIXED * count)


def _are_plausible(component: np.ndarray, labels: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """`_is_plausible` for each image's component."""
    plausible = np.ones(len(labels), bool)
    shared = np.bincount(component)[component] > 1
    for number, classes in _classes_of(component[shared], labels[shared]).items():
        plausible[number] = _is_plausible(classes, totals, len(labels))
    return plausible[component]


def _classes_of(groups: np.ndarray, labels: np.ndarray) -> dict[int, Counter[int]]:
    classes: dict[int, Counter[int]] = {}
    for (group, label), n in Counter(zip(groups.tolist(), labels.tolist(), strict=True)).items():
        classes.setdefault(group, Counter())[label] = n
    return classes


def _join(
    first: np.ndarray, second: np.ndarray, known: np.ndarray, labels: np.ndarray, totals: np.ndarray
) -> np.ndarray:
    """Follows the links in their order, except where one would make an implausible group.

    So a chain that is too long, such as a video that is a whole class, breaks at its weakest links.
    """
    parent = list(range(len(known)))
    linked = np.isin(known, known[np.concatenate([first, second])])
    classes = _classes_of(known[linked], labels[linked])

    def root(group: int) -> int:
        while parent[group] != group:
            parent[group] = parent[parent[group]]
            group = parent[group]
        return group

    for pair in zip(known[first].tolist(), known[second].tolist(), strict=True):
        kept, joined = sorted(map(root, pair))
        if kept != joined:
            both = classes[kept] + classes[joined]
            if _is_plausible(both, totals, len(known)):
                parent[joined], classes[kept] = kept, both
    return np.array([root(group) for group in known.tolist()])
