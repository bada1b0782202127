"""Slow work on the newest state: contingency analysis, advice, model updates and learning."""
