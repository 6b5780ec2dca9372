"""`sitebounds learn`: constraints that describe a history of normal readings."""

# The defaults are here so that `--help` can show them without importing numpy.
FALSE_ALARMS = 0.01  # of the rows: a quarter of an hour a day
MESSAGES = 0.1  # of streaming's, so that a learned spec is still far quieter than streaming
