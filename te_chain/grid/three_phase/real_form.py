"""Complex equations as real ones: all the real parts first, then all the imaginary parts."""

import numpy as np
from scipy.sparse import block_array, csr_array

from te_chain.grid.linear import Complexes, Floats, Indices
from te_chain.grid.three_phase.admittance import Matrix


def split(values: Complexes) -> Floats:
    """Stacks the real parts on the imaginary parts."""
    return np.concatenate([values.real, values.imag])


def joined(parts: Floats) -> Complexes:
    """Undoes `split`."""
    half = len(parts) // 2
    return parts[:half] + 1j * parts[half:]


def real_matrix(matrix: Matrix) -> "csr_array[np.float64, tuple[int, int]]":
    """Returns the real matrix that acts on split vectors as `matrix` acts on complex ones."""
    real = csr_array(block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]), dtype=float)
    real.eliminate_zeros()
    return real


def conjugating(factors: Complexes) -> Floats:
    """Returns the 2 x 2 block of the map z -> factor * conj(z) for each factor, as `Product` takes it."""
    return np.concatenate([factors.real, factors.imag, factors.imag, -factors.real])


class Product:
    """The entries of leftᵀ D right in real form, for any D that has one 2 x 2 block for each row.

    `rows` and `columns` stay the same for every D, and may repeat.
    """

    def __init__(self, left: Matrix, right: Matrix) -> None:
        first, second, count = real_matrix(left), real_matrix(right), left.shape[0]
        real, imag = np.arange(count), np.arange(count, 2 * count)
        in_first, in_second = np.concatenate([real, real, imag, imag]), np.concatenate([real, imag] * 2)
        heights, widths = np.diff(first.indptr)[in_first], np.diff(second.indptr)[in_second]
        sizes = heights * widths
        self._entry = np.repeat(np.arange(4 * count), sizes)
        down, along = np.divmod(
            np.arange(sizes.sum()) - (np.cumsum(sizes) - sizes)[self._entry], widths[self._entry]
        )
        down += first.indptr[in_first][self._entry]
        along += second.indptr[in_second][self._entry]
        self.rows: Indices = first.indices[down].astype(np.intp)
        self.columns: Indices = second.indices[along].astype(np.intp)
        self._weights: Floats = first.data[down] * second.data[along]

    def values(self, blocks: Floats) -> Floats:
        """`blocks` has every upper left entry, then every upper right, lower left and lower right."""
        return np.asarray(self._weights * blocks[self._entry])
