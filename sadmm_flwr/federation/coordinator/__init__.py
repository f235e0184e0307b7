"""This package lets the coordinator reach its sites, whether they are remote or simulated."""
