"""Recordings in memory, and all that turns them into a model's frames."""
