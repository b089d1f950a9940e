"""The model: when it is asked, what it is told, and what it may do."""
