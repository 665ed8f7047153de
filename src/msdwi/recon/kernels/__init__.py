"""The solver's compiled inner loops, on batches of images. The way in is `columns.LeastSquares`.

batch.py        the layout of a batch, and Aᴴy
filters.py      IRLS's weights, as a matrix Q at each pixel
columns.py      the least-squares step, by conjugate gradients on each image column
"""
