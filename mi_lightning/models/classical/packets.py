"""Daubechies-4 wavelet packets of (trial, channel, time), and the best basis among them.

A node is [level, index]. Indices go by frequency, so a node's children are 2 index and 2 index + 1.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import entr

from mi_lightning.models.classical.measures import FLOOR

PACKET_HZ = 4  # the widest that a packet of the deepest level may be

Node = Sequence[int]
Bands = Sequence[Sequence[float]]


def wavelet_packets(x: np.ndarray, sfreq: float, bands: Bands) -> np.ndarray:
    """Log power of the deepest level's packets that overlap the bands, lowest first."""
    tree = _tree(x, sfreq, "symmetric")
    return _powers(tree, [[len(tree) - 1, index] for index in range(len(tree[-1]))], sfreq, bands)


def basis_packets(x: np.ndarray, sfreq: float, bands: Bands, basis: Iterable[Node]) -> np.ndarray:
    """Likewise, for the nodes of `basis`."""
    return _powers(_tree(x, sfreq, "periodization"), basis, sfreq, bands)


def best_basis(chunks: Iterable[np.ndarray], sfreq: float) -> list[list[int]]:
    """The nodes of least Shannon entropy in all (Chen et al. 2025, equations 105 and 106).

    One basis serves every trial and channel, so that a feature means the same in each.
    """
    each = [_entropies(x, sfreq) for x in chunks]
    costs = [np.sum(level, axis=0) for level in zip(*each, strict=True)]

    def cheapest(level: int, index: int) -> tuple[float, list[list[int]]]:
        whole = costs[level][index], [[level, index]]
        if level + 1 == len(costs):
            return whole
        low, high = cheapest(level + 1, 2 * index), cheapest(level + 1, 2 * index + 1)
        return min(whole, (low[0] + high[0], low[1] + high[1]))

    return cheapest(0, 0)[1]


def _entropies(x: np.ndarray, sfreq: float) -> list[list[float]]:
    """Of signals scaled to unit energy, which every periodic basis then shares."""
    unit = x / (np.linalg.norm(x, axis=-1, keepdims=True) + FLOOR)
    tree = _tree(unit, sfreq, "periodization")
    return [[entr(np.square(packet)).sum() for packet in level] for level in tree]


def _tree(x: np.ndarray, sfreq: float, edges: str) -> list[list[np.ndarray]]:
    import pywt

    depth = max(1, int(np.ceil(np.log2(sfreq / 2 / PACKET_HZ))))
    tree = pywt.WaveletPacket(x, "db4", mode=edges, maxlevel=depth, axis=-1)
    levels = (tree.get_level(level, order="freq") for level in range(1, depth + 1))
    return [[x], *([node.data for node in level] for level in levels)]


def _powers(
    tree: list[list[np.ndarray]], nodes: Iterable[Node], sfreq: float, bands: Bands
) -> np.ndarray:
    powers = []
    for level, index in nodes:
        packet, width = tree[level][index], sfreq / 2 / len(tree[level])
        if any(low < (index + 1) * width and index * width < high for low, high in bands):
            powers.append(np.square(packet).mean(axis=-1))
    return np.log(np.stack(powers, axis=-1) + FLOOR)
