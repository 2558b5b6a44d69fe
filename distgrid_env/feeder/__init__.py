"""The feeder as plain arrays, and its reader."""
