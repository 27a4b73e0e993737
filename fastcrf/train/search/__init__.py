"""Chooses the penalties, and the balance of precision and recall, on held-out data."""
