"""One sweep of the blocked Gibbs sampler, for any model. It knows no particular one.

``tracing`` runs the model and reads it, ``plan`` chooses among the ``updates`` for each site, and
``sampler`` alternates those with a draw of the segmentation, which they see as ``statistics``.
"""
