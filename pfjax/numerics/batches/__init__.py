"""Many cases at once: the one runner, its devices, and second tries for the few that fail."""
