"""Which boxes of a passage are to blame for its failure."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jnbf.certificates.cells.passage import Sample


def blames(samples: list[Sample], fails: list[np.ndarray]) -> list[np.ndarray]:
    """For each sample, how often a random walk back from a failure passes through each box.

    It is 0 exactly where a box leads to no failure.
    """
    found = [each / max(each.sum(), 1) for each in fails]
    for step in range(len(samples) - 1, 0, -1):
        sources, targets = samples[step].links
        shares = np.where(found[step] > 0, np.maximum(found[step] / np.bincount(targets), 1e-100), 0)
        found[step - 1] += np.bincount(sources, shares[targets], len(found[step - 1]))
    return found


def on_cycles(before: Sample, now: Sample) -> np.ndarray:
    """The boxes that have not shrunk in a step, and lead back to each other. They never reach a target."""
    twins = np.minimum(np.searchsorted(now.cells, before.cells), len(now.cells) - 1)
    old, new = before.boxes, now.boxes[twins]
    lasts = (now.cells[twins] == before.cells) & ((new[:, 0] <= old[:, 0]) & (old[:, 1] <= new[:, 1])).all(1)
    sources, targets = now.links[:, lasts[now.links[0]]]
    sources, count = twins[sources], len(now.cells)
    graph = coo_array((np.ones(len(sources)), (sources, targets)), shape=(count, count))
    labels = connected_components(graph, connection="strong")[1]
    return np.bincount(sources[labels[sources] == labels[targets]], minlength=count) > 0
