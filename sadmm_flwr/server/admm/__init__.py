"""Algorithm 1 of the paper, and the stopping, recovery and acceleration around it."""
