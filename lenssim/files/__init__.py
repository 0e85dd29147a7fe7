"""Users' tables, maps and masks."""
