"""The backend "banded": LAPACK's banded Cholesky and LU, with a batch of matrices shared among the cores."""
