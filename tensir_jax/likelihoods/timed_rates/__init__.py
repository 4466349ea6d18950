"""The exact filter, for rates that depend on the time: `spells.py` cuts each row for it."""
