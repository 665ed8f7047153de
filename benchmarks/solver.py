"""The solver against the lifted IRLS and BART: 7 T protocol, 32 coils, one thread"""

import shutil
from argparse import Namespace

import msdwi
from benchmarks.bart import tuned_bart
from benchmarks.common import Case, seven_tesla, table, timed
from benchmarks.workflow import lifted_product_seconds

VOLUME = 1  # the one that the slow methods reconstruct


def run(options: Namespace) -> None:
    case = Case.of(seven_tesla(options.scratch, 2))
    one = (case.kspace[VOLUME : VOLUME + 1], case.sampling, case.maps)
    msdwi.reconstruct(*one)  # compiles
    unit = lifted_product_seconds()
    seconds, result = timed(lambda: msdwi.reconstruct(case.kspace, case.sampling, case.maps), 3)
    ours, error = seconds / len(case.kspace), case.error(result.magnitude[VOLUME], VOLUME)
    rows = {"irls-cs, in a slice of 61 volumes": (ours, error)}
    seconds, slow = timed(lambda: msdwi.reconstruct(*one, "lifted-cs"))
    rows["lifted-cs, 6 × 6, 8 × 10 steps"] = seconds, case.error(slow.magnitude[0], VOLUME)
    if shutil.which("bart"):
        name, bart_error, seconds = tuned_bart(case, VOLUME, result.noise, options.scratch)
        rows[name] = seconds, bart_error
    table(
        ["method", "s an image", "times ours", "NRMSE", "our error over it"],
        [(name, time, time / ours, theirs, error / theirs) for name, (time, theirs) in rows.items()],
    )
    print(f"One lifted product takes {unit:.3f} s, so an image costs {ours / unit:.2f} of them.")
    if not shutil.which("bart"):
        print("BART is not installed.")
