"""The web API and the dashboard."""
