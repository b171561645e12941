"""Designs for a range of budgets, which can be stopped and resumed."""
