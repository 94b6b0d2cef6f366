"""The blocked Gibbs sampler's parts. They know the distributions, and no particular model."""
