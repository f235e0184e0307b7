"""Made-up data, independent answers and plain clients that several tests share."""
