"""Find the parameters and the segmentation from which the Gibbs chains start.

Nothing in this package leaves the posterior invariant, so all of it runs before the first sweep
whose draws are kept.

- ``starts`` draws the chains' first parameter values and a first segmentation.
- ``driver`` holds the search that improves that start, and ``config`` holds its tuning.
- ``half_rate`` lets a search run on every other frame.
- ``subsample`` chooses the recordings, or windows of them, on which a search runs.
- ``moves`` changes whole classes at once: it splits and merges them, and shifts their boundaries.
- ``surrogate`` holds the fully conjugate model under which those moves are scored.
"""
