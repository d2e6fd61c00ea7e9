"""Formulas, their coding, contrasts and subgroups. Internal."""
