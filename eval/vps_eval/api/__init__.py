"""The public functions, which `vps_eval` exports and the `vps` command calls."""
