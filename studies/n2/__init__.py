"""What double outages cost, by importance sampling (Pajić, 2007, ch. 4 and §5.6).

See docs/methods/studies.md.
"""
