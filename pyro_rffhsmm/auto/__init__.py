"""The function ``segment``, which prepares recordings, chooses settings and fits a model.

- ``segmenting`` holds ``segment`` itself. Read it first.
- ``options`` turns the user's arguments into prepared frames, labels and subjects.
- ``problem`` fits the model to those frames: it searches on a subsample, then samples on all data.
- ``defaults`` holds the default bounds on durations.
- ``examples`` learns durations and starting values from segments that the user has labelled.
- ``noise`` estimates the noise of all classes together, for a model's prior.
- ``time_scale`` chooses a mean duration if the user gave none.
- ``subjects`` finds out how the model uses the subjects (performers).
- ``refitting`` fits a variant of a result's model, for ``Result.refit``.
- ``background`` recognises the classes of idle time and of movement that does not recur.

``results.recipe`` builds the Pyro model, and states all that ``segment`` asks of a model.
"""

from .segmenting import segment

__all__ = ["segment"]
