"""Showing uncertainty: budgets, regions, statements, tables and plots."""
