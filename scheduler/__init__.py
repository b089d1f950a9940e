"""The worker that claims due endpoints, acts and records the result."""
