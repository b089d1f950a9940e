"""Runs Pacewise under load and faults, then checks that it kept its guarantees."""
