"""The alarm pipeline. `processor` runs its first three stages in each step, with no I/O.

    rules      `limit_rules`, `contingency_rules`, `input_rules`, `model_rules`: what is wrong, as conditions
    grouping   `grouping`: summaries in place of a flood, and a group for each cause
    delays     `active_alarms`: on- and off-delays, hysteresis and shelves turn conditions into events
    journal    `journal`: the events and the active alarms are written to disk
    delivery   `publish/alarm_delivery.py`: then they go to the broker

It may import `config`.
"""
