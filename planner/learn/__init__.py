"""`sitebounds learn`: constraints that describe a history of normal readings."""
