"""What can be added to a finished store. `campaign/add_ons.py` says how the core calls each folder here."""
