"""Station gains: solved against a known sky, or together with an unknown one."""
