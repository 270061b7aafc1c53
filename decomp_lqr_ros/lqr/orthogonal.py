"""The finest simultaneous block-diagonal form of two symmetric matrices (Theorems 2 to 4)."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from decomp_lqr_ros.lqr.matrices import Array

TOLERANCE = 1e-9
"""A coupling this small, relative to the matrix's norm, counts as zero."""

_DISTINCT = 1e-5  # closer eigenvalues leave their eigenvectors less certain than TOLERANCE


def invariant_subspaces(G1: Array, G2: Array) -> list[Array]:
    """Orthonormal bases Γ of the smallest subspaces that G1 and G2 both leave invariant."""
    spectra = [np.linalg.eigh(G) for G in (G1, G2)]
    norms = [np.abs(values).max() for values, _ in spectra]
    gaps = [np.diff(values).min(initial=np.inf) for values, _ in spectra]
    if all(gap > _DISTINCT * norm for gap, norm in zip(gaps, norms, strict=True)):
        return algorithm_1(spectra[0][1].T, spectra[1][1].T)
    return _split(G1 / norms[0], G2 / norms[1], np.random.default_rng(0))


def algorithm_1(F1: Array, F2: Array) -> list[Array]:
    """The paper's Algorithm 1, from the eigenvectors of G1 and G2 as rows of F1 and F2.

    Step 2 is the connected components of the bipartite graph pᵢᵀqⱼ ≠ 0.
    """
    linked = np.abs(F1 @ F2.T) > TOLERANCE
    none = np.zeros_like(linked)
    count, labels = connected_components(np.block([[none, linked], [none, none]]), directed=False)
    first, second = np.split(labels, 2)
    parts = ((F1[first == k], F2[second == k]) for k in range(count))
    return [(E1 @ E2.T @ E1).T for E1, E2 in parts]


def _split(G1: Array, G2: Array, rng: np.random.Generator) -> list[Array]:
    """Split where eigenvalues repeat.

    Each eigenvector of a generic symmetric polynomial in G1 and G2 lies in one smallest
    invariant subspace, which is what G1 and G2 generate from it.
    """
    a, b, c, d = (
        w[0] * np.eye(len(G1)) + w[1] * G1 + w[2] * G2 for w in rng.standard_normal((4, 3))
    )
    generic = a + b @ c @ d
    values, vectors = np.linalg.eigh(generic + generic.T)
    level = np.cumsum(np.diff(values, prepend=values[0]) > _DISTINCT * np.abs(values).max())
    pair = np.stack([vectors.T @ G @ vectors for G in (G1, G2)])
    count, labels = connected_components(np.abs(pair).max(0) > TOLERANCE, directed=False)
    bases = []
    for members in (np.flatnonzero(labels == k) for k in range(count)):
        if np.diff(level[members]).all():
            bases.append(vectors[:, members])
            continue
        parts = _generated(pair[:, members][:, :, members], level[members])
        for basis in (vectors[:, members] @ part for part in parts):
            if basis.shape[1] in (1, len(G1)):
                bases.append(basis)
            else:  # the polynomial may not have been generic enough for this part
                finer = _split(basis.T @ G1 @ basis, basis.T @ G2 @ basis, rng)
                bases += [basis @ part for part in finer]
    return bases


def _generated(pair: Array, level: Array) -> list[Array]:
    """Grow invariant subspaces one vector at a time, each vector within one eigenspace.

    The strongest coupling is followed first, because a weak one would amplify rounding.
    """
    size = len(level)
    starts = np.flatnonzero(np.diff(level, prepend=-1))
    free = np.eye(size)  # projects on what no subspace has taken yet
    parts: list[Array] = []
    while sum(part.shape[1] for part in parts) < size:
        vector = free[:, free.diagonal().argmax()]
        found = []
        images = np.empty((size, 0))
        while True:
            vector = free @ vector
            vector /= np.linalg.norm(vector)
            found.append(vector)
            free = free - np.outer(vector, vector)
            images = np.hstack(
                [images - np.outer(vector, vector @ images), free @ (pair @ vector).T]
            )
            strength = np.add.reduceat(images**2, starts)
            if strength.max() <= TOLERANCE**2:
                break
            space, column = np.unravel_index(strength.argmax(), strength.shape)
            vector = images[:, column] * (level == level[starts[space]])
        parts.append(np.transpose(found))
    return parts
