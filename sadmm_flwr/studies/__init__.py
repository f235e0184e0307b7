"""The study tool: it reads tables, fits statistical models to them, and reports the results."""
