"""Where chains start. Nothing here keeps the posterior, so all of it comes before the sweeps.

``starts`` makes up a first segmentation. ``schedule`` improves it on an ``excerpt``, by ``moves``
of whole classes that it scores by their ``evidence``.
"""
