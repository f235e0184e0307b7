"""Who takes part in a round, whose replies count, and what outlasts a restart."""
