"""What freshedge would save on a history of values. `report` needs the `sim` extra."""
