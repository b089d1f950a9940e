"""Pacewise against clients and brokers that others wrote. `make interop` runs these."""
