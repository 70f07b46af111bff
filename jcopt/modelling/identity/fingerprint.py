"""The digest of arrays."""

import hashlib

import jax
import numpy as np

from jcopt.xla.arrays import PyTree, is_key


def fingerprint(arrays: PyTree) -> str:
    """The digest of a pytree's leaves. Checkpoints hold it, so it must never change."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(arrays):
        array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()
