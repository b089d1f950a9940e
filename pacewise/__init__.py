"""Pacewise, an adaptive scheduler."""
