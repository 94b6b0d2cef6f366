"""The parts of the fast filter. Read ``ops.plain`` first: it says what they compute.

``lanes`` packs recordings into batches, ``sums`` and ``bags`` score their segments, and ``edges``
says how each lane begins and ends. ``messages`` filters the lanes, ``backtracking`` walks back
through them, ``joins`` makes the pieces of a long recording agree, and ``gradient`` differentiates.
"""
