"""The algorithms of the paper, each in one module.

H. C. Elman and V. Forstall, Numerical Solution of the Steady-State Navier-Stokes Equations using Empirical
Interpolation Methods.

    Algorithm 1, DEIM                       points.py
    Algorithm 2, the full model             full_picard.py
    Algorithms 3 and 4, the reduced model   reduced_picard.py
    Algorithm 5, random sampling            sampling.py
    Algorithm 6, gappy POD                  points.py
    BiCGSTAB, and its preconditioners       bicgstab.py, preconditioners.py

docs/paper.md has the options that choose them, and where they depart from the printed text.
"""
