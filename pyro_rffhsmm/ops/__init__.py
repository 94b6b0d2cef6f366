"""Semi-Markov message passing on plain tensors. Nothing here knows Pyro or any model.

Shapes use these letters: H chains, C classes, D channels, G template positions,
K the longest duration, R allowed durations, T frames of a lane, N lanes.
"""
