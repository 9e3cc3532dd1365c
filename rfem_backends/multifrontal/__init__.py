"""Sparse direct solvers by the multifrontal method of Duff and Reid, ACM Trans. Math. Softw. 9 (1983).

A front is a dense matrix over its pivots (1) and its border (2), which factorises as

    [F11  F12]   [L    0] [I  0] [L^T  C]
    [F21  F22] = [C^T  I] [0  U] [0    I],    L L^T = F11,  C = L^-1 F12,  U = F22 - C^T C.

The update matrix U is added into the parent's front. Nested dissection gives the tree of fronts.
"""
