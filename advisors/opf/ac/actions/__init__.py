"""Few and discrete remedial actions from the AC optimal power flow."""
