"""Compiled code that works on eight scenarios at a time, one in each lane of a vector register."""
