"""Hamiltonian Monte Carlo on the complete-data log joint, for sites with no better update.

Both updates follow a ``trajectory`` through flat ``coordinates``. They differ in the metric:
``fisher_metric`` takes it from the emission's ``curvature``, as a ``block_metric``, anew in every
sweep, and ``diagonal_metric`` tunes a scale for each coordinate.
"""
