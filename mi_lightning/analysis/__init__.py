"""From finished runs to statistics, figures, reports and explanations."""
