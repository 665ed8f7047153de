"""The methods that the fast solver is compared with. Start at `lifted.py`, which is the paper's IRLS to the letter.

Each file has a function of its own name, which takes and returns what `solver.mussels.mussels` does.

    lifted.py       IRLS MUSSELS with the lifted matrix
    svs.py          MUSSELS by singular-value shrinkage
    sr.py           smoothness-regularised MUSSELS, by the fast solver's loop
    llr.py          locally low-rank shots, by the fast solver's loop and kernels
    muse.py         MUSE, as published and in our variant
    sense.py        each shot alone
    per_image.py    conjugate gradients in plain NumPy, and the loop over images, for all but llr and sense
"""
