"""The squared amplitude of the effective theory, term by term (Anand, Fitzpatrick and Haxton, arXiv:1308.6288).

A term is  factor x x^power x c_left^tau W^(tau tau') c_right^tau',  summed over isospin, with x = q^2 / m_N^2. It may
also have a factor j (j + 1) for the WIMP's spin j, and one of v_perp^2 = v^2 - v_min^2.
"""

from collections.abc import Collection
from typing import NamedTuple


class Product(NamedTuple):
    """One term: a nuclear response between the couplings of two operators."""

    response: str
    left: int
    right: int
    factor: float
    power: int
    transverse: bool = False


TERMS = (
    Product("M", 1, 1, 1.0, 0),
    Product("M", 5, 5, 1 / 3, 1, transverse=True),
    Product("M", 8, 8, 1 / 3, 0, transverse=True),
    Product("M", 11, 11, 1 / 3, 1),
    Product("Phi2", 3, 3, 1 / 4, 2),
    Product("Phi2", 12, 12, 1 / 12, 1),
    Product("Phi2", 12, 15, -1 / 6, 2),
    Product("Phi2", 15, 15, 1 / 12, 3),
    Product("MPhi2", 1, 3, 1.0, 1),
    Product("MPhi2", 11, 12, 1 / 3, 1),
    Product("MPhi2", 11, 15, -1 / 3, 2),
    Product("PhiTilde1", 12, 12, 1 / 12, 1),
    Product("PhiTilde1", 13, 13, 1 / 12, 2),
    Product("Sigma2", 4, 4, 1 / 12, 0),
    Product("Sigma2", 4, 6, 1 / 6, 1),
    Product("Sigma2", 6, 6, 1 / 12, 2),
    Product("Sigma2", 10, 10, 1 / 4, 1),
    Product("Sigma2", 12, 12, 1 / 12, 0, transverse=True),
    Product("Sigma2", 13, 13, 1 / 12, 1, transverse=True),
    Product("Sigma1", 3, 3, 1 / 8, 1, transverse=True),
    Product("Sigma1", 4, 4, 1 / 12, 0),
    Product("Sigma1", 7, 7, 1 / 8, 0, transverse=True),
    Product("Sigma1", 9, 9, 1 / 12, 1),
    Product("Sigma1", 12, 12, 1 / 24, 0, transverse=True),
    Product("Sigma1", 12, 15, -1 / 12, 1, transverse=True),
    Product("Sigma1", 15, 15, 1 / 24, 2, transverse=True),
    Product("Sigma1", 14, 14, 1 / 24, 1, transverse=True),
    Product("Delta", 5, 5, 1 / 3, 2),
    Product("Delta", 8, 8, 1 / 3, 1),
    Product("Sigma1Delta", 4, 5, 1 / 3, 1),
    Product("Sigma1Delta", 9, 8, -1 / 3, 1),
)
OPERATORS = (1, *range(3, 16))
WITH_WIMP_SPIN = (4, 5, 6, 8, 9, 11, 12, 13, 14, 15)  # their terms have the factor j (j + 1)


def terms_of(operators: Collection[int]) -> list[Product]:
    return [term for term in TERMS if term.left in operators and term.right in operators]
