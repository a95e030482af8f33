"""The 27-point system of a full tensor k, read off vcycle's own operator so that the peers get the same matrix."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse
from cell_system import BOUNDARY
from system import Array, System

import vcycle


@dataclass
class TensorSystem(System):
    """`diagonal` and `lower` are not used."""

    rows: scipy.sparse.csr_matrix = field(kw_only=True)

    @cached_property
    def matrix(self) -> scipy.sparse.csr_matrix:
        return self.rows


def probe(k: dict[str, Array]) -> TensorSystem:
    """Points that are three apart share no row, so 27 products give all the entries."""
    system = vcycle.Preconditioner(k=k, layout="cell", boundary=BOUNDARY, backend="cpu")
    shape = system.grid_shape
    indices, triples = np.indices(shape).reshape(3, -1), []
    for colour in itertools.product(range(3), repeat=3):
        nearest = indices + (np.array(colour)[:, None] - indices + 1) % 3 - 1
        product = system.operator @ (nearest == indices).all(axis=0).astype(float)
        rows = np.flatnonzero(product)
        triples.append((product[rows], rows, np.ravel_multi_index(tuple(nearest[:, rows]), shape)))
    values, rows, columns = map(np.concatenate, zip(*triples, strict=True))
    f = system.right_hand_side(0).reshape(shape)
    return TensorSystem(f, np.zeros(0), [], rows=scipy.sparse.csr_matrix((values, (rows, columns))))
