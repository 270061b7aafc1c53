"""The finest simultaneous block-diagonal form of two symmetric matrices.

- Theorem 2: the blocks are the subspaces that G1 and G2 both leave invariant, which
  ``invariant_subspaces`` finds. Corollary 1 is the case of a single common eigenvector.
- Theorem 3: the blocks show in the products of the two matrices' eigenvectors. ``algorithm_1``
  rests on this, and needs distinct eigenvalues (Assumption 1).
- Theorem 4: if G1 and G2 commute, every block has size 1.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from decomp_lqr_ros.lqr.matrices import Array

TOLERANCE = 1e-9
"""A coupling this small, relative to the matrix's norm, counts as zero."""

_DISTINCT = 1e-5  # closer eigenvalues leave their eigenvectors less certain than TOLERANCE


def invariant_subspaces(G1: Array, G2: Array) -> list[Array]:
    """Return orthonormal bases Γ ``(N, s)`` of the smallest common invariant subspaces."""
    values_1, vectors_1 = np.linalg.eigh(G1)
    values_2, vectors_2 = np.linalg.eigh(G2)
    if _are_distinct(values_1) and _are_distinct(values_2):
        return algorithm_1(vectors_1.T, vectors_2.T)
    norm_1 = np.abs(values_1).max()
    norm_2 = np.abs(values_2).max()
    return _split_with_repeats(G1 / norm_1, G2 / norm_2, np.random.default_rng(0))


def algorithm_1(F1: Array, F2: Array) -> list[Array]:
    """The paper's Algorithm 1: return each cluster's columns of Tᵀ, of shape ``(N, s)``.

    The rows pᵢ of F1 and qⱼ of F2 are the eigenvectors of G1 and of G2, which is step 1.
    """
    # Step 2: the partitions are the connected components of the bipartite graph pᵢᵀqⱼ ≠ 0.
    linked = np.abs(F1 @ F2.T) > TOLERANCE
    none = np.zeros_like(linked)
    count, labels = connected_components(np.block([[none, linked], [none, none]]), directed=False)
    labels_1, labels_2 = np.split(labels, 2)
    bases = []
    for cluster in range(count):
        # Steps 3 and 4, for this cluster's rows.
        E1 = F1[labels_1 == cluster]
        E2 = F2[labels_2 == cluster]
        bases.append((E1 @ E2.T @ E1).T)
    return bases


def _are_distinct(values: Array) -> bool:
    """Return whether sorted eigenvalues meet Assumption 1."""
    return bool(np.diff(values).min(initial=np.inf) > _DISTINCT * np.abs(values).max())


def _split_with_repeats(G1: Array, G2: Array, rng: np.random.Generator) -> list[Array]:
    """Return ``invariant_subspaces`` for matrices of norm 1 whose eigenvalues may repeat.

    Each eigenvector of a generic symmetric polynomial in G1 and G2 lies in one smallest
    invariant subspace, which is what G1 and G2 generate from it.
    """
    linear = [w[0] * np.eye(len(G1)) + w[1] * G1 + w[2] * G2 for w in rng.standard_normal((4, 3))]
    generic = linear[0] + linear[1] @ linear[2] @ linear[3]
    values, vectors = np.linalg.eigh(generic + generic.T)
    is_new_value = np.diff(values, prepend=values[0]) > _DISTINCT * np.abs(values).max()
    eigenspaces = np.cumsum(is_new_value)
    pair = np.stack([vectors.T @ G1 @ vectors, vectors.T @ G2 @ vectors])
    count, labels = connected_components(np.abs(pair).max(0) > TOLERANCE, directed=False)
    bases = []
    for component in range(count):
        members = np.flatnonzero(labels == component)
        if np.diff(eigenspaces[members]).all():  # no eigenvalue repeats, so it cannot split
            bases.append(vectors[:, members])
            continue
        for part in _generated(pair[:, members][:, :, members], eigenspaces[members]):
            basis = vectors[:, members] @ part
            if basis.shape[1] in (1, len(G1)):
                bases.append(basis)
            else:  # the polynomial may not have been generic enough for this part
                finer = _split_with_repeats(basis.T @ G1 @ basis, basis.T @ G2 @ basis, rng)
                bases += [basis @ each for each in finer]
    return bases


def _generated(pair: Array, eigenspaces: Array) -> list[Array]:
    """Return bases of invariant subspaces, grown one vector at a time within one eigenspace.

    The strongest coupling is followed first, because a weak one would amplify rounding.

    Args:
        pair: G1 and G2 in the polynomial's eigenvectors, ``(2, size, size)``.
        eigenspaces: The number of the eigenspace of each of those eigenvectors, in rising order.
    """
    size = len(eigenspaces)
    starts = np.flatnonzero(np.diff(eigenspaces, prepend=-1))
    free = np.eye(size)  # projects on what no subspace has taken yet
    parts: list[Array] = []
    while sum(part.shape[1] for part in parts) < size:
        vector = free[:, free.diagonal().argmax()]
        columns = []
        images = np.empty((size, 0))
        while True:
            vector = free @ vector
            vector /= np.linalg.norm(vector)
            columns.append(vector)
            free = free - np.outer(vector, vector)
            # G1 and G2 times the vectors so far, less what those vectors already span.
            earlier_images = images - np.outer(vector, vector @ images)
            images = np.hstack([earlier_images, free @ (pair @ vector).T])
            strength = np.add.reduceat(images**2, starts)
            if strength.max() <= TOLERANCE**2:
                break
            space, column = np.unravel_index(strength.argmax(), strength.shape)
            vector = np.where(eigenspaces == eigenspaces[starts[space]], images[:, column], 0)
        parts.append(np.transpose(columns))
    return parts
