"""How long a client waits between attempts to connect. Nodes and monitors time duplicate nodes by it."""

# Seconds. The first rides out a broker's reload, and the last bounds how long a site stays unknown after an outage.
FIRST_BACKOFF, MAX_BACKOFF = 0.25, 10.0


def backoff(failures: int, brokers: int, chance: float) -> float:
    """Seconds before the next attempt. It doubles each time that every broker has failed; `chance` is 0 to 1."""
    return min(FIRST_BACKOFF * 2.0 ** min(failures // brokers, 16), MAX_BACKOFF) * (1 + chance) / 2
