"""Run a Pyro model, and read its sites and what depends on what."""
