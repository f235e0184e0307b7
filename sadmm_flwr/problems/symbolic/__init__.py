"""This package differentiates and evaluates the CasADi expressions behind a site's problem."""
