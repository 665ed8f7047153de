"""The readout polarity of echoes that are not labelled with it.

A shot's echoes alternate, so only the polarity of its first is in doubt. Partial Fourier can cut some shots one echo
shorter than the others, and some sequences begin every second shot with the other polarity.
"""

from dataclasses import replace

import numpy as np

from msdwi.convert.epi.ghost import rank_gain
from msdwi.data.acquisition import Patterns, ky_of, odd_of

LEAST_GAIN = 0.15  # in the log-determinant; shots 1 rad apart gain up to 0.1 from wrong polarities


def find_polarity(lines: np.ndarray, patterns: Patterns) -> Patterns:
    """The `patterns` of an unweighted image, with those shots' polarities turned that its ghost shows to be wrong.

    `lines` are (line, coil, x), shot after shot. Data with no clear ghost leave the patterns as they are.
    """
    if len(patterns) == 1 or not lines.any():
        return patterns
    shots = np.arange(len(patterns))
    turns = [shots >= first for first in range(len(shots), 0, -1)]
    turns += [turned ^ (shots % 2 == 1) for turned in turns if len(shots) > 2]
    candidates = [
        tuple(
            replace(pattern, odd=tuple(odd != turn for odd in pattern.odd))
            for pattern, turn in zip(patterns, turned.tolist(), strict=True)
        )
        for turned in turns
    ]
    gains = np.array([rank_gain(lines, ky_of(candidate), odd_of(candidate)) for candidate in candidates])
    return candidates[gains.argmax()] if gains.max() > 1.5 * gains[0] + LEAST_GAIN else patterns
