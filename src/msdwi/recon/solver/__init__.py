"""IRLS MUSSELS without the lifted matrix. The way in is `mussels.mussels`.

irls.py         the loop: reweight, then least squares
priors.py       from the current shots to the penalty at each pixel; λ and ε
coarse.py       the same problem on the centre of k-space, and the way back to full size
mussels.py      runs the loop there first, and then at full size
"""
