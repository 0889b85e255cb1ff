"""The most harm of one attack that is stealthy on many plants."""
