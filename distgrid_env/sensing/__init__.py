"""Sensors and the state estimator."""
