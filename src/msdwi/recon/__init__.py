"""From one slice group's k-space and coil maps to its images. Takes arrays and knows no files.

The way in is `reconstruct.reconstruct_images`. To learn the method, read `baselines/lifted.py` first: its `iterates`
is the paper's loop, line for line. `solver/` minimises the same cost without forming the lifted matrix.

    encoding.py         the forward model A; linear_operator.py offers it to SciPy
    problem.py          a method takes a `Problem`, and returns a `Solution`
    methods.py          the methods' names and costs; dispatch.py runs them
    solver/             IRLS MUSSELS, the default, on the compiled loops of kernels/
    baselines/          the methods that it is compared with
    eddy.py, ghost.py   what an image's own eddy currents add: a field, and a phase between the polarities
    single_image.py     one image under every shot's pose (poses.py), phase and gain, where the shots disagree
    robust.py           which echoes and shots count, by their residual
    gains.py            undoes the prior's shrinkage, and weights the rows that conjugate symmetry filled in
    reconstruct.py      takes those steps in order, and returns `GroupImages`
    noise.py            σ, where the scan did not measure it
    health.py           warnings that an image may be wrong
"""
