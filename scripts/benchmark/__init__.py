"""`scripts/bench`: trials are single timed downloads, and rows judge them against targets."""
