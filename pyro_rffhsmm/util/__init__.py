"""Small tools that know nothing of the model: checks, notes, files, memory and processes."""
