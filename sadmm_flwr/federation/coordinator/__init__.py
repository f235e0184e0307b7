"""The coordinator's ways to reach its sites, whether they are remote or simulated."""
