"""Turns finished runs into statistics, figures, reports and explanations."""
