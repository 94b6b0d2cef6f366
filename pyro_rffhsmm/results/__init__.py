"""The result of a fit: its draws and labels, their use on new recordings, and its file.

Start with ``result``, which has the public ``Result`` and ``load``. They delegate to these modules:

- ``prediction`` applies the fitted model to recordings. It uses ``model_arguments`` for the model's
  keyword arguments, and ``random_intercepts`` for the constant offset that ``segment`` fits to each
  subject's frames.
- ``probe`` detects a model that has changed since the fit, and ``unused`` detects recordings that
  need parameters which the fit did not infer.
- ``segmentation`` turns the model's segments into frame labels and tables.
- ``trajectories`` gives the emission's mean along a recording.
- ``classes`` names and merges classes (the hidden states).
- ``diagnostics`` checks whether the sampler has converged.
- ``stream`` filters a live recording.
- ``recipe`` builds the model of ``segment``, again if the result is refitted or loaded.
- ``storage`` writes and reads the model file.

Two more modules analyse a ``Result`` for the plots and the report: ``templates`` summarises each
class, and ``review`` finds doubtful and unusual segments. The public ``compare``, in
``comparison``, ranks several results by their predictions.
"""

from .comparison import compare
from .result import Result, load

__all__ = ["Result", "compare", "load"]
