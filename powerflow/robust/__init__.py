"""The power flow for hard cases: a solution or the least mismatch, and then its remedies."""
