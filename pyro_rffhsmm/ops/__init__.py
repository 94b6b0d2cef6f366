"""Semi-Markov message passing on plain tensors. Nothing here knows Pyro or any model.

``plain`` is the definition. ``posterior`` computes the same, fast, from the parts in ``tuned``.

Shapes use these letters: H chains, C classes, D channels, G template positions, K the longest
duration, R allowed durations, S groups of recordings (such as subjects), N recordings or lanes,
and T the frames of one of those.
"""
