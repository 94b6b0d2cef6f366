"""Labelled intervals: from annotation tools' files to a label for each frame, and back."""
