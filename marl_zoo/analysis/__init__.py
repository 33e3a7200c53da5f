"""Statistics, variance, theory, plots and the report."""
