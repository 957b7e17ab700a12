"""TATSI, from Jiawen Hou and Hao Wu, "A Double-Norm Aggregated Tensor Latent Factorization Model for
Temporal-Aware Traffic Speed Imputation".

The speed of sensor i on day j in slot k is estimated as p = sum_r S[i, r] D[j, r] T[k, r], with all three
factors nonnegative. They minimise, over the observed cells, a loss on the error plus lambda times the squares
of the cell's three factor rows. In order of reading:

    losses.py     the double-norm loss, its two rivals, and each one's share of the update
    nmu.py        SLF-NMU, the multiplicative update of one factor after another
    dense.py      that update's sums as matrix products; sparse.py has them for tensors that are mostly empty
    descent.py    where to start, when to stop, and the search for lambda
    holdout.py    validation cells
    estimator.py  the public class
"""

from stream_tatsi.model.tatsi.estimator import Tatsi

__all__ = ["Tatsi"]
