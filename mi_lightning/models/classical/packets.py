"""This module computes the power of Daubechies-4 wavelet packets, and chooses which ones to use.

A wavelet packet tree splits a signal into a low and a high half of its frequencies, and then splits
each half again. Level 0 is the whole signal, and level L has 2 ** L packets of equal bandwidth. A
node of the tree is written [level, index]. The indices rise with frequency, so the children of a
node have the indices 2 * index and 2 * index + 1. A basis is a set of nodes that covers every
frequency exactly once.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import entr

from mi_lightning.models.classical.measures import FLOOR

MAX_PACKET_HZ = 4  # The tree is deep enough that its narrowest packets are at most this wide.

Node = Sequence[int]
BandEdges = Sequence[Sequence[float]]


def wavelet_packets(x: np.ndarray, sfreq: float, bands: BandEdges) -> np.ndarray:
    """Return the log power of the narrowest wavelet packets that overlap any of the bands.

    A packet is the part of the signal in one frequency range, at most `MAX_PACKET_HZ` wide here.

    Args:
        x: The trials, (trial, channel, time).
        sfreq: The sampling rate in Hz.
        bands: The [low, high] edges of each band, in Hz.

    Returns:
        An array (trial, channel, packet), with the lowest frequency first.
    """
    tree = _packet_tree(x, sfreq, "symmetric")
    deepest = len(tree) - 1
    nodes = [[deepest, index] for index in range(len(tree[deepest]))]
    return _log_powers(tree, nodes, sfreq, bands)


def basis_packets(
    x: np.ndarray, sfreq: float, bands: BandEdges, basis: Iterable[Node]
) -> np.ndarray:
    """Return the log power of each wavelet packet in `basis` that overlaps any of the bands.

    A packet is the part of the signal in one frequency range.

    Args:
        x: The trials, (trial, channel, time).
        sfreq: The sampling rate in Hz.
        bands: The [low, high] edges of each band, in Hz.
        basis: The [level, index] of each packet to use. `best_basis` chooses these packets from the
            training trials.

    Returns:
        An array (trial, channel, packet).
    """
    return _log_powers(_packet_tree(x, sfreq, "periodization"), basis, sfreq, bands)


def best_basis(chunks: Iterable[np.ndarray], sfreq: float) -> list[list[int]]:
    """Choose the set of wavelet packets (the "basis") that has the least Shannon entropy.

    The packets of a basis cover every frequency exactly once. The same basis is used for every
    trial and channel, so that a feature always describes the same frequencies. The method is from
    Chen et al. 2025, equations 105 and 106.

    Args:
        chunks: The training trials, in pieces of shape (trial, channel, time).
        sfreq: The sampling rate in Hz.

    Returns:
        The [level, index] of each node in the basis, with the lowest frequency first.
    """
    per_chunk = [_packet_entropies(x, sfreq) for x in chunks]
    entropies = [np.sum(level, axis=0) for level in zip(*per_chunk, strict=True)]

    def best_below(level: int, index: int) -> tuple[float, list[list[int]]]:
        """Return the lowest entropy for one packet's frequencies, and the packets that reach it."""
        unsplit_entropy = entropies[level][index]
        if level + 1 < len(entropies):
            low_entropy, low_nodes = best_below(level + 1, 2 * index)
            high_entropy, high_nodes = best_below(level + 1, 2 * index + 1)
            if low_entropy + high_entropy < unsplit_entropy:
                return low_entropy + high_entropy, low_nodes + high_nodes
        return unsplit_entropy, [[level, index]]

    _, nodes = best_below(0, 0)
    return nodes


def _packet_entropies(x: np.ndarray, sfreq: float) -> list[list[float]]:
    """Return `entropies[level][index]` for each wavelet packet, summed over trials and channels.

    Entropies can be compared between levels only if every level has the same total energy. So each
    signal is scaled to an energy of one. It is also treated as periodic, because other ways of
    extending its ends would add energy at each level.
    """
    unit_energy = x / (np.linalg.norm(x, axis=-1, keepdims=True) + FLOOR)
    entropies = []
    for level in _packet_tree(unit_energy, sfreq, "periodization"):
        entropies.append([entr(np.square(packet)).sum() for packet in level])
    return entropies


def _packet_tree(x: np.ndarray, sfreq: float, edge_mode: str) -> list[list[np.ndarray]]:
    """Split trials (trial, channel, time) into wavelet packets, and return `tree[level][index]`.

    Each entry is an array (trial, channel, coefficient). Level L has 2 ** L packets, with the
    lowest frequency first. `edge_mode` is PyWavelets' name for how a signal is continued beyond its
    ends.
    """
    import pywt

    depth = max(1, int(np.ceil(np.log2(sfreq / 2 / MAX_PACKET_HZ))))
    transform = pywt.WaveletPacket(x, "db4", mode=edge_mode, maxlevel=depth, axis=-1)
    tree = [[x]]
    for level in range(1, depth + 1):
        tree.append([node.data for node in transform.get_level(level, order="freq")])
    return tree


def _log_powers(
    tree: list[list[np.ndarray]], nodes: Iterable[Node], sfreq: float, bands: BandEdges
) -> np.ndarray:
    """Return the log power (trial, channel, packet) of the packets that overlap a band.

    `tree[level][index]` contains the wavelet coefficients of one packet, which is one frequency
    range of the signal. `nodes` lists the [level, index] of the packets to consider.
    """
    powers = []
    for level, index in nodes:
        width_hz = sfreq / 2 / len(tree[level])
        packet_low, packet_high = index * width_hz, (index + 1) * width_hz
        if any(low < packet_high and packet_low < high for low, high in bands):
            powers.append(np.square(tree[level][index]).mean(axis=-1))
    return np.log(np.stack(powers, axis=-1) + FLOOR)
