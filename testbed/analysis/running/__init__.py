"""Studies over many plants: their options, their statistics, and who does the work."""
