"""SENSE on each shot alone (Pruessmann et al., Magn Reson Med 1999;42:952), with a ridge that follows the SNR."""

from msdwi.recon.problem import Problem, Solution
from msdwi.recon.solver.irls import SENSE_TOLERANCE, solve_shots
from msdwi.settings.config import ReconstructSettings

WEIGHT = 0.3
CG_ITERATIONS = 100


def sense(problem: Problem, settings: ReconstructSettings) -> Solution:
    fit = solve_shots(problem, WEIGHT * settings.weight, settings.cg_iterations or CG_ITERATIONS)
    return fit.solution(fit.reached(100 * SENSE_TOLERANCE))
